<?php
// Changes the post that the second argument names, with the calls that WordPress's editor makes.

require 'wordpress.php';

$post = post_named($argv[2]);
$changed = match ($argv[1]) {
    'trash' => wp_trash_post($post->ID),
    'make-private' => wp_update_post(['ID' => $post->ID, 'post_status' => 'private']),
    'append' => wp_update_post([
        'ID' => $post->ID,
        'post_content' => "$post->post_content\n\n" . implode(' ', array_slice($argv, 3)),
    ]),
};
exit($changed ? 0 : 1);
