"""How each file in deploy/ starts the gateway, read from the files themselves."""

import json
import os
import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
BINARY = os.environ["PROMPTGATE_BINARY"]
ADMIN_TOKEN = "admin-token-for-tests"
REDIS_PASSWORD = "redis-password-for-tests"
SECRETS = {
    "admin-token": ADMIN_TOKEN,
    "secret": "secret-for-tests",
    "provider-key": "provider-key-for-tests",
    "client-keys": "client-one,client-two",
    "redis-password": REDIS_PASSWORD,
    "audit-url": "postgres://promptgate@postgres:5432/promptgate",
}
DOT_ENV = {
    "PROMPTGATE_SECRET": SECRETS["secret"],
    "PROMPTGATE_ADMIN_TOKEN": ADMIN_TOKEN,
    "REDIS_PASSWORD": REDIS_PASSWORD,
    "POSTGRES_PASSWORD": "x",
}


@dataclass
class Launch:
    """A process as a manifest describes it. Paths are those inside the container."""

    arguments: list[str]
    variables: dict[str, str]
    files: dict[str, str]
    workdir: str
    user: int
    writable: list[str] = field(default_factory=list)
    # The ports and paths that are probed over the network.
    probes: list[tuple[int, str]] = field(default_factory=list)
    # Seconds from SIGTERM to SIGKILL.
    grace: int = 0


def instruction(name: str) -> str:
    """The arguments of the final stage's instruction of that name."""
    stage = (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ").rsplit("\nFROM ", 1)[1]
    return str(re.findall(rf"^{name} (.*)$", stage, re.MULTILINE)[0])


def health_check() -> list[str]:
    return list(json.loads(instruction("HEALTHCHECK").split(" CMD ")[1])[1:])


def image() -> Launch:
    source, target = instruction("COPY(?! --)").split()
    return Launch(
        arguments=json.loads(instruction("ENTRYPOINT"))[1:],
        variables=dict(pair.split("=", 1) for pair in instruction("ENV").split()),
        files={target: (ROOT / source).read_text()},
        workdir=instruction("WORKDIR"),
        user=int(instruction("USER").split(":")[0]),
        writable=[instruction("VOLUME")],
    )


def compose(name: str) -> Launch:
    text = (DEPLOY / "compose/compose.yaml").read_text()
    text = re.sub(r"\$\{(\w+)[^}]*\}", lambda found: DOT_ENV[found[1]], text)
    service, launch = yaml.safe_load(text)["services"][name], image()
    launch.variables |= service["environment"]
    for volume in service["volumes"]:
        source, target, _ = volume.split(":")
        launch.files = {
            f"{target}/{it.name}": it.read_text() for it in (DEPLOY / "compose" / source).iterdir()
        }
    launch.grace = int(service["stop_grace_period"].removesuffix("s"))
    return launch


def objects(name: str) -> dict[str, Any]:
    return {it["kind"]: it for it in yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text())}


def pod(name: str) -> Any:
    return objects(name)["Deployment"]["spec"]["template"]["spec"]


def gateway_container(name: str) -> Any:
    containers = pod(name).get("initContainers", []) + pod(name)["containers"]
    return next(it for it in containers if it["name"] == "promptgate")


def kubernetes(name: str) -> Launch:
    container, launch = gateway_container(name), image()
    secret, config = objects("secret.yaml")["Secret"], objects(name)["ConfigMap"]
    launch.arguments += container["args"]
    for variable in container["env"]:
        if "value" not in variable:
            wanted = variable["valueFrom"]["secretKeyRef"]
            assert wanted["name"] == secret["metadata"]["name"] and wanted["key"] in secret["stringData"]
            variable["value"] = SECRETS[wanted["key"]]
        launch.variables[variable["name"]] = variable["value"]

    # Only the volumes are writable, whatever the image says.
    assert container["securityContext"]["readOnlyRootFilesystem"]
    launch.writable, launch.files = [], {}
    for mount in container["volumeMounts"]:
        volume = next(it for it in pod(name)["volumes"] if it["name"] == mount["name"])
        if "emptyDir" in volume:
            launch.writable.append(mount["mountPath"])
        else:
            assert volume["configMap"]["name"] == config["metadata"]["name"]
            launch.files |= {f"{mount['mountPath']}/{key}": text for key, text in config["data"].items()}
    probes = [container[f"{kind}Probe"]["httpGet"] for kind in ("startup", "readiness", "liveness")]
    launch.probes = [(probe["port"], probe["path"]) for probe in probes]
    launch.user = container["securityContext"]["runAsUser"]
    launch.grace = pod(name)["terminationGracePeriodSeconds"]
    return launch


def systemd() -> Launch:
    unit = dict(
        re.findall(r"^(\w+)=(.*)$", (DEPLOY / "systemd/promptgate.service").read_text(), re.MULTILINE)
    )
    arguments = shlex.split(unit["ExecStart"])[1:]
    return Launch(
        arguments=arguments,
        variables={"PROMPTGATE_ADMIN_TOKEN": ADMIN_TOKEN},
        files={arguments[-1]: (ROOT / "gateway.toml").read_text()},
        workdir=unit["WorkingDirectory"],
        # The first id that DynamicUser gives out.
        user=61184,
        writable=[f"/var/lib/{unit['StateDirectory']}"],
        grace=int(unit["TimeoutStopSec"]),
    )


def all_launches() -> dict[str, Launch]:
    return {
        "image": image(),
        "compose": compose("gateway-1"),
        "sidecar": kubernetes("sidecar.yaml"),
        "shared": kubernetes("shared.yaml"),
        "systemd": systemd(),
    }
