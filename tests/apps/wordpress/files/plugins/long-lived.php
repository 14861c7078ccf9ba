<?php
// The copy of this post outlives the test, so a correction that shows has come by a purge.

add_action('template_redirect', function () {
    if (is_single('flood') && !is_user_logged_in()) {
        header('CDN-Cache-Control: max-age=3600');
    }
});
