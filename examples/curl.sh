#!/bin/sh
# Stores a document, asks a query set, makes an update, and asks again.
# Usage: examples/curl.sh [SERVER]
set -eu
shop="${1:-http://127.0.0.1:7401}/v1/docs/shop"

send() {
  curl --silent --show-error --fail-with-body "$@"
  echo
}

send -X PUT "$shop" --data-binary '<shop><item price="5">nail</item><item price="20">saw</item></shop>'

send "$shop/query" --data-binary @- <<'JSON'
{"queries": ["//item[@price > $min]", "count(//item)"], "variables": {"min": 10}}
JSON

send "$shop/update" --data-binary @- <<'JSON'
{"ops": [{"op": "insert", "target": "/shop", "xml": "<item price='50'>drill</item>"}]}
JSON

send --get "$shop/query" --data-urlencode 'q=//item[@price > 10]/text()' -H 'Accept: application/xml'
