<?php
// Installs WordPress at the URL in the first argument, and writes the posts that the tests read.

(new mysqli('127.0.0.1', 'root'))->query('CREATE DATABASE wordpress');

define('WP_INSTALLING', true);
define('WP_SITEURL', $argv[1]);
$_SERVER['HTTP_HOST'] = parse_url(WP_SITEURL, PHP_URL_HOST);

// This replaces WordPress's function, which sends mail.
function wp_new_blog_notification()
{
}

require '/usr/share/wordpress/wp-load.php';
require ABSPATH . 'wp-admin/includes/upgrade.php';

add_filter('pre_http_request', fn () => new WP_Error('off', 'Requests are off.'));
$editor = wp_install('Town news', 'editor', 'editor@example.org', true, '', 'river-in-flood')['user_id'];
$wp_rewrite->set_permalink_structure('/%postname%/');
delete_option('rewrite_rules');
foreach (['show_avatars', 'comments_notify', 'moderation_notify', 'default_pingback_flag'] as $option) {
    update_option($option, 0);
}

function add_post($name, $text, $more = [])
{
    global $editor;
    $post = ['post_name' => $name, 'post_title' => $name, 'post_content' => $text];
    wp_insert_post($more + $post + ['post_author' => $editor, 'post_status' => 'publish']);
}

// Real prose, so that the page compresses as an article does.
$prose = esc_html(substr(file_get_contents('/usr/share/common-licenses/GPL-3'), 0, 6000));
add_post('flood', 'The bridge is open.', ['import_id' => 100]);
foreach (['no-cookies', 'consent', 'session', 'user-agent', 'compressed'] as $name) {
    add_post($name, "The bridge is open.\n\n$prose");
}
add_post('draft', 'The dam may break.', ['import_id' => 200, 'post_status' => 'draft']);
add_post('private', 'The mayor has left.', ['post_status' => 'private']);
add_post('protected', 'The key is under the mat.', ['post_password' => 'sandbag']);
