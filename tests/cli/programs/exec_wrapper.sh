#!/bin/sh
# Replaces itself with its arguments.
exec "$@"
