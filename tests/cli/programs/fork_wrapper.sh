#!/bin/sh
# Runs its arguments in a child. The second command keeps the shell from using exec.
"$@"
exit $?
