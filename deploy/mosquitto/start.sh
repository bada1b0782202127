#!/bin/sh
# Makes a user of each secret mqtt_NAME, and starts the broker.
set -eu
umask 077
for secret in /run/secrets/mqtt_*; do
    printf '%s:%s\n' "${secret##*/mqtt_}" "$(cat "$secret")"
done >/tmp/passwords
mosquitto_passwd -U /tmp/passwords
# Mosquitto wants to own this file too.
cp /mosquitto/config/acl /tmp/acl
exec mosquitto -c /mosquitto/config/mosquitto.conf
