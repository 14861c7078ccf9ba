<?php
// Adds what a town's site has to the posts of install.php.

require 'wordpress.php';
require ABSPATH . 'wp-admin/includes/admin.php';

function publish($type, $name, $content, $more = [])
{
    $post = ['post_type' => $type, 'post_name' => $name, 'post_title' => $name, 'post_content' => $content];
    return wp_insert_post($more + $post + ['post_status' => 'publish']);
}

// WordPress makes an image's smaller sizes here.
function upload($name)
{
    return media_handle_sideload(['name' => $name, 'tmp_name' => $name]);
}

// Posts of the same second have no fixed order in an archive.
foreach (get_posts(['numberposts' => -1]) as $minute => $post) {
    wp_update_post(['ID' => $post->ID, 'post_date' => sprintf('2024-05-01 09:%02d:00', $minute)]);
}

update_option('posts_per_page', 6);
$clerk = wp_insert_user(['user_login' => 'clerk', 'user_pass' => wp_generate_password(), 'role' => 'author']);
$categories = array_map('wp_create_category', ['Roads', 'Schools']);
foreach (range(1, 8) as $number) {
    publish('post', "notice-$number", "This is notice number $number.", [
        'post_author' => $clerk,
        'post_date' => sprintf('2024-%02d-%02d 09:00:00', 3 + $number % 2, $number),
        'post_category' => [$categories[$number > 7 ? 1 : 0]],
        'tags_input' => [$number % 3 ? 'river' : 'storm'],
    ]);
}
$among_notices = ['post_category' => [$categories[0]], 'tags_input' => ['river']];
publish('post', 'rumour', 'The school has collapsed.', ['post_date' => '2024-03-05 12:00:00'] + $among_notices);
publish('post', 'volunteers', 'The volunteers live at these addresses.', ['post_date' => '2024-03-07 12:00:00'] + $among_notices);

$image = imagecreatetruecolor(1600, 1000);
imagefilledellipse($image, 800, 500, 1200, 300, 0x3366cc);
imagejpeg($image, 'map.jpg');
$map = upload('map.jpg');
file_put_contents('plan.pdf', "%PDF-1.4\n" . str_repeat("% Leave by the north road.\n", 10000) . "%%EOF\n");
$plan = wp_get_attachment_url(upload('plan.pdf'));
$large_map = wp_get_attachment_image_url($map, 'large');

publish('page', 'evacuation', <<<HTML
    <p class="has-source-serif-pro-font-family">Leave the blue area.</p>
    <!-- wp:image {"id":$map} -->
    <figure class="wp-block-image"><img src="$large_map" alt="The map" class="wp-image-$map"/></figure>
    <!-- /wp:image -->
    <p><a href="$plan">The plan</a></p>
    HTML);
publish('page', 'archive', '<!-- wp:archives /--><!-- wp:categories /--><!-- wp:tag-cloud /-->');
publish('page', 'sandbags', 'Sandbags are at the depot.');

// Without a menu, the theme links to every page. This one leaves `sandbags` to the sitemap.
$link = fn ($name) => sprintf('<!-- wp:navigation-link {"label":"%s","url":"%s"} /-->', $name, home_url("/$name/"));
publish('wp_navigation', 'menu', $link('evacuation') . $link('archive'));
