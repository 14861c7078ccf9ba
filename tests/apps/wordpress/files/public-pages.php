<?php
// Writes the path of every post, page and page of an archive to public-pages.txt, from the database.

require 'wordpress.php';
wp_set_current_user(0);

function pages_of_archive($url, $query)
{
    $count = (new WP_Query($query + ['post_status' => 'publish']))->max_num_pages;
    return array_map(fn ($number) => $number == 1 ? $url : "{$url}page/$number/", range(1, $count));
}

$urls = pages_of_archive(home_url('/'), []);
foreach (get_posts(['post_type' => ['post', 'page'], 'numberposts' => -1]) as $post) {
    $urls[] = get_permalink($post);
    if ($post->post_type === 'post') {
        [$year, $month] = explode('-', $post->post_date);
        array_push($urls, ...pages_of_archive(get_month_link($year, $month), ['year' => $year, 'monthnum' => $month]));
    }
}
foreach (get_terms(['taxonomy' => ['category', 'post_tag']]) as $term) {
    $query = ['tax_query' => [['taxonomy' => $term->taxonomy, 'terms' => $term->term_id]]];
    array_push($urls, ...pages_of_archive(get_term_link($term), $query));
}
foreach (get_users(['has_published_posts' => ['post']]) as $author) {
    array_push($urls, ...pages_of_archive(get_author_posts_url($author->ID), ['author' => $author->ID]));
}
file_put_contents('public-pages.txt', implode("\n", array_map('wp_make_link_relative', array_unique($urls))));
