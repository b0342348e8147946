#!/bin/sh
# Runs every fuzz target for the given time; go test takes one at a time.
# Left alone, it spends a minute on minimising each input that finds new code.
set -eu

for package in $(go list ./...); do
	listing=$(go test -list '^Fuzz' "$package")
	for target in $(echo "$listing" | grep '^Fuzz'); do
		echo "$package: $target"
		go test -run '^$' -fuzz "^$target\$" -fuzztime "$1" -fuzzminimizetime 1s "$package"
	done
done
