<?php
// Adds to the file that the installer wrote.

$folder = getenv('SITE_FOLDER');
require "$folder/installed/LocalSettings.php";

$wgCacheDirectory = "$folder/cache";
$wgEnableEmail = false;
$wgPingback = false;
$wgEnableUploads = true;
$wgFileExtensions[] = 'txt';
$wgDebugLogGroups['squid'] = "$folder/purges.log";

require "$folder/recipe.php";
