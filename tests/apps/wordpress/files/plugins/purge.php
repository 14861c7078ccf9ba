<?php
// Sends the requests that the plugin Proxy Cache Purge sends. Debian does not have it.

function urls_that_show(WP_Post $post)
{
    $urls = [get_permalink($post), rest_url("wp/v2/posts/$post->ID/")];
    foreach (wp_get_post_categories($post->ID) as $category) {
        $urls[] = get_category_link($category);
        $urls[] = rest_url("wp/v2/categories/$category/");
    }
    $author = $post->post_author;
    return [
        ...$urls,
        get_author_posts_url($author),
        get_author_feed_link($author),
        rest_url("wp/v2/users/$author/"),
        ...array_map('get_feed_link', ['rdf', 'rss', 'rss2', 'atom', 'comments_rss2']),
        get_post_comments_feed_link($post->ID),
        rest_url(),
        home_url('/'),
    ];
}

// Like the plugin, this uses plain HTTP for any site, and waits for each answer.
function send_purge($url, $kind = 'default')
{
    ['host' => $host, 'path' => $path] = parse_url($url);
    $folder = getenv('SITE_FOLDER');
    file_put_contents("$folder/purges.log", "$path\n", FILE_APPEND);
    $request = ['method' => 'PURGE', 'headers' => ['host' => $host, 'X-Purge-Method' => $kind]];
    $response = wp_remote_request('http://' . VHP_VARNISH_IP . $path, $request);
    $status = wp_remote_retrieve_response_code($response) ?: $response->get_error_message();
    file_put_contents("$folder/purge-statuses.log", "$status\n", FILE_APPEND);
}

add_action('edit_post', function ($id, $post) {
    if ($post->post_type === 'post') {
        add_action('shutdown', fn () => array_map('send_purge', urls_that_show($post)));
    }
}, 10, 2);

// The plugin's button that purges all pages.
add_action('admin_post_purge_all', function () {
    send_purge(home_url('/.*'), 'regex');
    echo 'Purged.';
});
