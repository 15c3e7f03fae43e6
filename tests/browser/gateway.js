// A real gateway, and a browser to look at it with.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { chromium } from "playwright-core";

/** Without an upstream it runs the demo, and waits for that to send its requests. It makes its own token. */
export async function startGateway(config, upstream) {
  const folder = mkdtempSync(join(tmpdir(), "promptgate-browser-"));
  writeFileSync(join(folder, "gateway.toml"), config);
  const source = upstream ? ["--upstream", upstream] : ["--demo"];
  const flags = [...source, "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"];
  const child = spawn(process.env.PROMPTGATE_BINARY, flags, { cwd: folder, env: {} });
  process.on("exit", () => child.kill());
  let output = "";
  await new Promise((resolve, reject) => {
    child.on("exit", () => reject(new Error(`the gateway exited: ${output}`)));
    for (const pipe of [child.stdout, child.stderr]) {
      pipe.on("data", (bytes) => {
        output += bytes;
        if (/token=\w+\s/.test(output) && (upstream || output.includes("keeps serving"))) resolve();
        if (output.includes("the demo failed")) reject(new Error(output));
      });
    }
  });
  const [link, admin, token] = output.match(/(http:\S+)\/admin\/security\?token=(\w+)/);
  const [, proxy] = output.match(/OPENAI_BASE_URL=(\S+)\/v1/);
  return {
    link,
    admin,
    token,
    /** Sends a user's turn, or whole messages, and gives the status. */
    async ask(user, content, { app = "", headers = {}, model = "gpt-4o-mini" } = {}) {
      const messages = Array.isArray(content) ? content : [{ role: "user", content }];
      const response = await fetch(`${proxy}${app && `/${app}`}/v1/chat/completions`, {
        method: "POST",
        headers: { "content-type": "application/json", ...headers },
        body: JSON.stringify({ model, user, messages }),
      });
      await response.arrayBuffer();
      return response.status;
    },
    async stop() {
      child.kill();
      await once(child, "exit");
      rmSync(folder, { recursive: true });
    },
  };
}

export const startBrowser = () =>
  chromium.launch({ executablePath: process.env.CHROMIUM, args: ["--disable-gpu", "--disable-quic"] });
