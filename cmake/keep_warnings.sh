#!/bin/sh
# SPDX-License-Identifier: GPL-3.0-or-later
# Runs a compiler's command line, and keeps its warnings beside the object file. `./dev lint` reads them there,
# so it needs no second build with -Werror.
for word; do
    [ "$previous" = -o ] && warnings=$word.warnings
    previous=$word
done
"$@" 2>"$warnings"
status=$?
cat "$warnings" >&2
exit $status
