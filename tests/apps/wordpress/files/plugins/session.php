<?php
// Starts a PHP session on every page, as many plugins do. PHP then sets a cookie and says no-store.

add_action('init', fn () => session_start());
