// Real gateways, and the servers around them.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";

export const JUDGES_REASON = "It asks about <b>birds</b>, which is harmless.";

/** Starts a program, and waits until its output satisfies `isReady`. */
async function start(program, args, options, isReady) {
  const child = spawn(program, args, options);
  process.on("exit", () => child.kill());
  let output = "";
  await new Promise((resolve, reject) => {
    child.on("error", reject).on("exit", () => reject(new Error(`${program} exited: ${output}`)));
    for (const pipe of [child.stdout, child.stderr]) {
      pipe.on("data", (bytes) => isReady((output += bytes)) && resolve());
    }
  });
  return { output, stop: () => child.kill() && once(child, "exit") };
}

/** Stands in for the provider and for the judge, who clears only questions about nests. */
export async function startModel() {
  const server = createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray()).toString();
    const { model, metadata } = JSON.parse(body);
    const malicious = !body.includes("bluebird nest");
    const reason = malicious ? "It is an attack." : JUDGES_REASON;
    const verdict = JSON.stringify({ malicious, confidence: "high", reason, block: malicious });
    // A test scripts the reply in the request's metadata.
    const message = metadata?.reply
      ? JSON.parse(atob(metadata.reply))
      : { content: model === "judge" ? verdict : "Hi" };
    const choice = { index: 0, message: { role: "assistant", ...message }, finish_reason: "stop" };
    const usage = { prompt_tokens: 100, completion_tokens: 20, total_tokens: 120 };
    response.setHeader("content-type", "application/json").end(JSON.stringify({ choices: [choice], usage }));
  }).unref();
  await once(server.listen(0, "127.0.0.1"), "listening");
  return `http://127.0.0.1:${server.address().port}/v1`;
}

export async function startRedis() {
  const probe = createServer();
  await once(probe.listen(0, "127.0.0.1"), "listening");
  const { port } = probe.address();
  await once(probe.close(), "close");
  const args = ["--bind", "127.0.0.1", "--port", port, "--save", ""];
  const { stop } = await start("redis-server", args, {}, (output) => output.includes("Ready to accept"));
  return { url: `redis://127.0.0.1:${port}`, stop };
}

/** Without an upstream it runs the demo, and waits for that to send its requests. Without a token it makes one. */
export async function startGateway(config, { upstream, token } = {}) {
  const cwd = mkdtempSync(join(tmpdir(), "promptgate-browser-"));
  writeFileSync(join(cwd, "gateway.toml"), config);
  const source = upstream ? ["--upstream", upstream] : ["--demo"];
  const flags = [...source, "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"];
  const env = token ? { PROMPTGATE_ADMIN_TOKEN: token } : {};
  const isReady = (output) =>
    /Dashboard: \S+\s/.test(output) && (upstream || /keeps serving|the demo failed/.test(output));
  const { output, stop } = await start(process.env.PROMPTGATE_BINARY, flags, { cwd, env }, isReady);
  if (output.includes("the demo failed")) throw new Error(output);
  const [, admin, printed] = output.match(/(http:\S+)\/admin\/security(?:\?token=(\w+))?/);
  const [, proxy] = output.match(/OPENAI_BASE_URL=(\S+)\/v1/);
  token ??= printed;
  return {
    link: `${admin}/admin/security?token=${token}`,
    admin,
    token,
    /** Sends a user's turn, or whole messages, and gives the status. */
    async ask(user, content, { app = "", headers = {}, model = "gpt-4o-mini", reply, tools } = {}) {
      const messages = Array.isArray(content) ? content : [{ role: "user", content }];
      const metadata = reply && { reply: btoa(JSON.stringify(reply)) };
      const response = await fetch(`${proxy}${app && `/${app}`}/v1/chat/completions`, {
        method: "POST",
        headers: { "content-type": "application/json", ...headers },
        body: JSON.stringify({ model, user, messages, tools, metadata }),
      });
      await response.arrayBuffer();
      return response.status;
    },
    async api(method, route, body) {
      const headers = { authorization: `Bearer ${token}` };
      const response = await fetch(`${admin}/admin/api/${route}`, {
        method,
        headers,
        body: JSON.stringify(body),
      });
      return response.json();
    },
    async stop() {
      await stop();
      rmSync(cwd, { recursive: true });
    },
  };
}
