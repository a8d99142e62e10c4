#!/usr/bin/env python3
"""Prints the answers to a query set each time they change, and resumes after a break.

Usage: examples/subscriber.py SERVER DOCUMENT QUERY...
"""

import http.client
import json
import sys
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Iterator
from typing import Any

# Heartbeats come every ten seconds.
SILENCE_SECONDS = 30


def events(url: str, queries: list[str]) -> Iterator[tuple[str, Any]]:
    """Yields the name and the data of each event."""
    headers: dict[str, str] = {}
    while True:
        request = urllib.request.Request(url, json.dumps({"queries": queries}).encode(), headers)
        try:
            with urllib.request.urlopen(request, timeout=SILENCE_SECONDS) as stream:
                fields: dict[str, str] = {}
                for line in stream:
                    if line != b"\n":
                        name, _, value = line.decode(errors="replace").rstrip("\n").partition(": ")
                        fields[name] = value
                        continue
                    if "data" in fields:
                        yield fields["event"], json.loads(fields["data"])
                    headers["Last-Event-ID"] = fields["id"]
                    fields = {}
        except (OSError, http.client.HTTPException) as error:
            if isinstance(error, urllib.error.HTTPError) and error.code < http.HTTPStatus.INTERNAL_SERVER_ERROR:
                sys.exit(json.load(error)["detail"])
            print(f"reconnecting: {error}", file=sys.stderr)
        time.sleep(1)


def main(server: str, document: str, queries: list[str]) -> None:
    answers: list[Any] = []
    for event, data in events(f"{server}/v1/docs/{urllib.parse.quote(document, safe='')}/watch", queries):
        if event == "snapshot":
            answers = [result.get("nodes", result.get("value")) for result in data["results"]]
        for change in data.get("changes", []):
            if "value" in change:
                answers[change["query"]] = change["value"]
            for splice in change.get("splices", []):
                answers[change["query"]][splice["at"] : splice["at"] + splice["remove"]] = splice["insert"]
        print(f"version {data['version']}: {json.dumps(answers)}", flush=True)


if __name__ == "__main__":
    match sys.argv:
        case [_, server, document, *queries] if queries:
            main(server, document, queries)
        case _:
            sys.exit(__doc__)
