#!/bin/sh
# Stands in for the commands with which Debian's packages start their servers and enable them at boot.
exit 0
