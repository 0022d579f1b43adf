<?php
require getenv('SITE') . '/LocalSettings.php';
$wgSQLiteDataDir = getenv('DATA');

// Nothing leaves the machine, and no request does another's work.
$wgUseInstantCommons = $wgPingback = $wgEnableEmail = false;
$wgJobRunRate = 0;
$wgDisableSearchUpdate = true;

// All visitors share one address, and hashing their passwords is not what is measured.
$wgRateLimits = $wgPasswordAttemptThrottle = [];
$wgPasswordDefault = 'pbkdf2';
$wgPasswordConfig['pbkdf2']['cost'] = '100';

$wgInvalidateCacheOnLocalSettingsChange = false;
$wgCacheEpoch = '20200101000000';
$wgCacheDirectory = getenv('SITE') . '/l10n';
$wgLocalisationCacheConf['store'] = 'array';

if (getenv('CACHE')) {
    $wgMemCachedServers = [getenv('CACHE')];
    $wgMainCacheType = $wgParserCacheType = $wgSessionCacheType = $wgMessageCacheType = getenv('CLIENT');
    $wgHooks['ParserCacheSaveComplete'][] = function () {
        file_put_contents(getenv('DATA') . '/renders', '.', FILE_APPEND);
    };
}
