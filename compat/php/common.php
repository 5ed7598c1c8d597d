<?php
// What the PHP programs share.

function same($got, $want)
{
    if ($got !== $want) {
        throw new Exception(var_export($got, true) . ' is not ' . var_export($want, true));
    }
}

// For a library that does not know its own version.
function packagedVersion($package)
{
    return strtok(exec("dpkg-query --show --showformat '\${Version}' $package"), '+-~');
}

$url = parse_url(getenv('REDIS_URL'));
