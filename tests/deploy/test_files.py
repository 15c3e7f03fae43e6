"""The files in deploy/, each through the tool that knows its format, and against each other."""

import json
import re
import subprocess
import tempfile
import tomllib
import unittest
from pathlib import Path

import manifests
import yaml
from manifests import BINARY, DEPLOY, ROOT

ALERTS = DEPLOY / "prometheus/alerts.yml"
DASHBOARD = DEPLOY / "grafana/dashboard.json"


def seconds(period):
    return int(period[:-1]) * {"s": 1, "m": 60}[period[-1]]


def exported_metrics():
    """Each series name that the gateway can export, with its labels."""
    source = (ROOT / "src/telemetry/metrics.rs").read_text()
    found = {}
    for name, kind, labels in re.findall(r"(\w+): Family<\d> = (\w+)\(\s*(\[.*?\])", source):
        found[f"promptgate_{name}{'_total' if kind == 'counter' else ''}"] = set(json.loads(labels))
    for name in re.findall(r"(\w+): Timings = ", source):
        found[f"promptgate_{name}_seconds_bucket"] = {"le"}
    return found


def panel_queries():
    return [
        target["expr"] for panel in json.loads(DASHBOARD.read_text())["panels"] for target in panel["targets"]
    ]


class Files(unittest.TestCase):
    def setUp(self):
        self.scratch = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def passes(self, *command, **options):
        done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)
        return done.stdout + done.stderr

    def test_dockerfile(self):
        self.passes("hadolint", DEPLOY / "Dockerfile")
        rust = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["rust-version"]
        self.assertIn(f"FROM rust:{rust}-", (DEPLOY / "Dockerfile").read_text())

    def test_the_image_and_the_crate_get_every_file_that_the_build_embeds(self):
        sent = [
            ROOT / line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line[0] == "!"
        ]
        listed = self.passes("cargo", "package", "--list", "--allow-dirty", cwd=ROOT).splitlines()
        embedded = [
            (source.parent / name).resolve()
            for source in (ROOT / "src").rglob("*.rs")
            for name in re.findall(r'include_(?:str|bytes)!\("([^"]+)"', source.read_text())
        ]
        self.assertIn(ROOT / "gateway.toml", embedded)
        for path in embedded:
            self.assertTrue(
                any(path.is_relative_to(folder) for folder in sent), f".dockerignore omits {path}"
            )
            self.assertIn(str(path.relative_to(ROOT)), listed)

    def test_compose_file(self):
        self.passes("check-jsonschema", "--builtin-schema", "compose-spec", DEPLOY / "compose/compose.yaml")

    def test_kubernetes_objects(self):
        for path in (DEPLOY / "kubernetes").iterdir():
            output = self.passes("kubernetes-validate", "--strict", path)
            # It only warns of a kind that it has no schema for.
            self.assertEqual(output.count("passed for resource"), len(manifests.objects(path.name)), output)

    def test_the_sidecar_is_native_and_only_its_pod_reaches_the_proxy(self):
        pod, listen = (
            manifests.pod("sidecar.yaml"),
            manifests.kubernetes("sidecar.yaml").variables["PROMPTGATE_LISTEN"],
        )
        self.assertEqual(pod["initContainers"][0]["restartPolicy"], "Always")
        self.assertTrue(listen.startswith("127.0.0.1:"))
        self.assertIn(
            {"name": "OPENAI_BASE_URL", "value": f"http://{listen}/v1"}, pod["containers"][0]["env"]
        )

    def test_the_service_leads_to_the_proxy(self):
        shared, container = manifests.objects("shared.yaml"), manifests.gateway_container("shared.yaml")
        service = shared["Service"]["spec"]
        self.assertEqual(service["selector"], shared["Deployment"]["spec"]["template"]["metadata"]["labels"])
        port = next(it for it in container["ports"] if it["name"] == service["ports"][0]["targetPort"])
        listen = manifests.kubernetes("shared.yaml").variables["PROMPTGATE_LISTEN"]
        self.assertEqual(listen, f"0.0.0.0:{port['containerPort']}")

    def test_probes_go_to_a_port_that_the_kubelet_can_reach(self):
        for launch in map(manifests.kubernetes, ("sidecar.yaml", "shared.yaml")):
            for port, _ in launch.probes:
                self.assertEqual(launch.variables["PROMPTGATE_ADMIN_LISTEN"], f"0.0.0.0:{port}")

    def test_every_drain_ends_before_the_process_is_killed(self):
        for name, launch in manifests.all_launches().items():
            server = tomllib.loads(*launch.files.values()).get("server", {})
            drain = seconds(server.get("drain_delay", "0s")) + seconds(server.get("drain_timeout", "2m"))
            # An image cannot say how long it is given.
            if name != "image":
                self.assertGreaterEqual(launch.grace, drain + 10, name)

    def test_every_config_passes_check(self):
        configs = [(*launch.files.values(), launch.variables) for launch in manifests.all_launches().values()]
        configs += [(path.read_text(), {}) for path in (DEPLOY / "examples").glob("*.toml")]
        for text, variables in configs:
            (self.scratch / "gateway.toml").write_text(text)
            self.passes(BINARY, "check", "--config", self.scratch / "gateway.toml", env=variables)

    def test_systemd_unit(self):
        unit = self.scratch / "promptgate.service"
        text = (DEPLOY / "systemd" / unit.name).read_text()
        unit.write_text(text.replace("/usr/local/bin/promptgate", BINARY))
        # An unknown key is only a warning.
        self.assertNotIn(unit.name, self.passes("systemd-analyze", "verify", unit))
        # Exposure is scored from 0 to 100.
        self.passes("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)

    def test_alert_rules(self):
        tests = ALERTS.with_suffix(".test.yml")
        self.passes("promtool", "check", "rules", ALERTS)
        self.passes("promtool", "test", "rules", tests)
        tested = set(re.findall(r"alertname: (\w+)", tests.read_text()))
        self.assertEqual(tested, set(re.findall(r"alert: (\w+)", ALERTS.read_text())))

    def test_the_dashboards_queries_parse(self):
        queries = [re.sub(r"\$__\w+", "5m", query) for query in panel_queries()]
        rules = [{"record": f"query_{number}", "expr": query} for number, query in enumerate(queries)]
        (self.scratch / "rules.yml").write_text(yaml.dump({"groups": [{"name": "panels", "rules": rules}]}))
        self.passes("promtool", "check", "rules", self.scratch / "rules.yml")

    def test_queries_use_only_metrics_and_labels_that_are_exported(self):
        exported = exported_metrics()
        queries = panel_queries() + [
            rule["expr"] for rule in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
        ]
        queries += re.findall(r"label_values\((.*?)\)", DASHBOARD.read_text())
        for query in queries:
            grouped = set(re.findall(r"\w+", " ".join(re.findall(r"(?:by|on) \((.*?)\)", query))))
            selectors = re.findall(r"(promptgate_\w+)(\{.*?\})?", query)
            self.assertTrue(selectors, query)
            for name, matchers in selectors:
                self.assertIn(name, exported)
                used = grouped | set(re.findall(r"(\w+)[=!]", matchers))
                self.assertLessEqual(used - {"job", "instance"}, exported[name], query)
