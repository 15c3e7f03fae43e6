// Streams one reply with the Node SDK's helpers, and prints its text and its calls' arguments as JSON.
// Usage: node stream.js BASE_URL chat|responses MESSAGES

import OpenAI from "openai";

const [baseURL, dialect, turns] = process.argv.slice(2);
const client = new OpenAI({ baseURL, maxRetries: 0 });

async function chat(messages) {
  const { content, tool_calls } = await client.chat.completions.stream({ model: "m", messages }).finalMessage();
  return [content, tool_calls.map((call) => JSON.parse(call.function.arguments))];
}

async function responses(input) {
  const { output } = await client.responses.stream({ model: "m", input }).finalResponse();
  const text = output.flatMap((item) => item.content ?? []).map((part) => part.text);
  const calls = output.filter((item) => item.type === "function_call");
  return [text.join(""), calls.map((call) => JSON.parse(call.arguments))];
}

console.log(JSON.stringify(await { chat, responses }[dialect](JSON.parse(turns))));
