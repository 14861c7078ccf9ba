<?php
// Replaces Debian's file, which reads X-Forwarded-Proto by itself and so would hide a wrong recipe.

define('DB_NAME', 'wordpress');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('DB_HOST', '127.0.0.1');
$table_prefix = 'wp_';

// No requests for updates or news, and none to itself.
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('DISABLE_WP_CRON', true);

require getenv('SITE_FOLDER') . '/recipe.php';
define('WP_ACCESSIBLE_HOSTS', VHP_VARNISH_IP);
require_once ABSPATH . 'wp-settings.php';
