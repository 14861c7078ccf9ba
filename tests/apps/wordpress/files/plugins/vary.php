<?php
// Says that a post depends on the browser, as themes for phones do.

add_action('template_redirect', function () {
    if (is_single('user-agent')) {
        header('Vary: User-Agent');
    }
});
