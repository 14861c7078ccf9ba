<?php
// Loads the installed WordPress for a script, as a request over HTTPS would.

$_SERVER['HTTP_HOST'] = 'www.example.org';
$_SERVER['HTTPS'] = 'on';
require '/usr/share/wordpress/wp-load.php';
wp_set_current_user(1);

function post_named($name)
{
    return get_page_by_path($name, OBJECT, 'post');
}
