"""Runs the commands and health checks of docker-compose.yml as local processes, on free loopback ports."""

import contextlib
import graphlib
import os
import re
import socket
import subprocess
import time

import pytest
import yaml

PROGRAM = os.environ["PROGRAM"]
PORT = re.compile(r"(?<![0-9])(7400|7401|1984|4222|8222)(?![0-9])")


class Stack:
    def __init__(self, token, folder, running):
        self.environment = {**os.environ, "MINVIEW_TOKEN": token}
        config = self.output("docker-compose", "--profile", "replicas", "config")
        self.services = yaml.safe_load(config)["services"]
        self.folder, self.running, self.ports = folder, running, {}

    def output(self, *command):
        return subprocess.run(command, env=self.environment, check=True, stdout=subprocess.PIPE, text=True).stdout

    def port(self, service, inside):
        if (service, inside) not in self.ports:
            with socket.create_server(("127.0.0.1", 0)) as probe:
                self.ports[service, inside] = str(probe.getsockname()[1])
        return self.ports[service, inside]

    def localised(self, service, word):
        host = next((name for name in self.services if f"{name}:" in word.partition("//")[2]), service)
        word = PORT.sub(lambda port: self.port(host, port[0]), word)
        word = re.sub(f"{host}:(?=[0-9])", "127.0.0.1:", word).replace("0.0.0.0", "127.0.0.1")
        return word.replace("/data", str(self.folder / service))

    def start(self, name):
        service = self.services[name]
        command = [self.localised(name, word) for word in service["command"]]
        program = [PROGRAM] if service.get("image") == "minview:local" else []
        (self.folder / name).mkdir()
        environment = {**os.environ, **service.get("environment", {}), "HOME": str(self.folder / name)}
        child = self.running.enter_context(subprocess.Popen(program + command, env=environment, cwd=self.folder / name))
        self.running.callback(child.kill)
        if "healthcheck" not in service:
            assert child.wait() == 0, name
            return
        check = [self.localised(name, word) for word in service["healthcheck"]["test"][1:]]
        deadline = time.monotonic() + 90
        while subprocess.run(check, env=environment, capture_output=True, check=False).returncode != 0:
            assert child.poll() is None and time.monotonic() < deadline, f"{name} never became healthy"

    def ask(self, service, verb, *words):
        return self.output(PROGRAM, verb, "-s", f"http://127.0.0.1:{self.port(service, '7401')}", *words)


@pytest.mark.parametrize("token", ["", "secret"])
def test_every_service_comes_up_and_serves(token, tmp_path):
    with contextlib.ExitStack() as running:
        stack = Stack(token, tmp_path, running)
        built = [service["image"] for service in stack.services.values() if {"build", "image"} <= service.keys()]
        assert built == ["minview:local"]
        needs = {name: service.get("depends_on", {}) for name, service in stack.services.items()}
        for name in graphlib.TopologicalSorter(needs).static_order():
            assert all("127.0.0.1" in str(port) for port in stack.services[name].get("ports", []))
            stack.start(name)
        logs = "".join(log.read_text() for log in (tmp_path / "basex").rglob("*.log"))
        assert "Server was started" in logs and logs.count("Access denied") <= 3, "only a replica's first login fails"
        (tmp_path / "shop.xml").write_text("<shop><item>nail</item></shop>")
        for writer, reader in [("proxy", "proxy"), ("replica-1", "replica-3")]:
            stack.ask(writer, "put", str(tmp_path / "shop.xml"))
            assert stack.ask(reader, "query", "shop", "//item") == "<item>nail</item>\n"
