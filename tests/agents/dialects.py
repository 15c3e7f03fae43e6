"""A model's turn in each dialect: the whole reply, and the events of the same reply as a stream."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

Json = dict[str, Any]
Reply = tuple[Json, list[Json]]


@dataclass
class Call:
    name: str
    # A string is the input of a Responses custom tool, which is not JSON.
    arguments: Json | str


@dataclass
class Turn:
    text: str = ""
    calls: tuple[Call, ...] = ()
    # Agents compact when the count that the provider reports nears their limit.
    input_tokens: int = 100


def pieces(text: str) -> list[str]:
    return [text[at : at + 7] for at in range(0, len(text), 7)]


def chat(turn: Turn, serial: int) -> Reply:
    def wrap(kind: str, finish: str | None, **choice: Json) -> Json:
        choices = [{"index": 0, "finish_reason": finish, **choice}]
        return {"id": f"chat_{serial}", "object": kind, "created": 1, "model": "m", "choices": choices}

    deltas: list[Json] = [{"role": "assistant", "content": ""}]
    deltas += [{"content": piece} for piece in pieces(turn.text)]
    message: Json = {"role": "assistant", "content": turn.text or None}
    for index, call in enumerate(turn.calls):
        head, arguments = {"id": f"call_{serial}_{index}", "type": "function"}, json.dumps(call.arguments)
        message.setdefault("tool_calls", []).append(
            {**head, "function": {"name": call.name, "arguments": arguments}}
        )
        parts: list[Json] = [{**head, "function": {"name": call.name, "arguments": ""}}]
        parts += [{"function": {"arguments": piece}} for piece in pieces(arguments)]
        deltas += [{"tool_calls": [{"index": index, **part}]} for part in parts]

    finish = "tool_calls" if turn.calls else "stop"
    counts = {"prompt_tokens": turn.input_tokens, "completion_tokens": 5}
    usage = {"usage": {**counts, "total_tokens": sum(counts.values())}}
    events = [wrap("chat.completion.chunk", None, delta=delta) for delta in deltas]
    events.append(wrap("chat.completion.chunk", finish, delta={}) | usage)
    return wrap("chat.completion", finish, message=message) | usage, events


def response_items(turn: Turn, serial: int) -> Iterator[tuple[Json, Json, list[tuple[str, Json]]]]:
    """Each item when finished, what differs when it is first announced, and the events in between."""
    if turn.text:
        part = {"type": "output_text", "text": turn.text, "annotations": []}
        events: list[tuple[str, Json]] = [
            ("content_part.added", {"part": part | {"text": ""}}),
            *[("output_text.delta", {"delta": piece, "logprobs": []}) for piece in pieces(turn.text)],
            ("output_text.done", {"text": turn.text, "logprobs": []}),
            ("content_part.done", {"part": part}),
        ]
        message = {"id": f"msg_{serial}", "type": "message", "role": "assistant", "content": [part]}
        yield message, {"content": []}, [(kind, {"content_index": 0, **data}) for kind, data in events]
    for index, call in enumerate(turn.calls):
        if isinstance(call.arguments, str):
            kind, key, text = "custom_tool_call", "input", call.arguments
        else:
            kind, key, text = "function_call", "arguments", json.dumps(call.arguments)
        ids = {"id": f"fc_{serial}_{index}", "call_id": f"call_{serial}_{index}"}
        events = [(f"{kind}_{key}.delta", {"delta": piece}) for piece in pieces(text)]
        events.append((f"{kind}_{key}.done", {key: text}))
        yield {**ids, "type": kind, "name": call.name, key: text}, {key: ""}, events


def responses(turn: Turn, serial: int) -> Reply:
    opened: Json = {"id": f"resp_{serial}", "object": "response", "created_at": 1, "model": "m"}
    opened |= {"status": "in_progress", "output": [], "tools": [], "tool_choice": "auto"}
    opened |= {"parallel_tool_calls": True}
    events: list[tuple[str, Json]] = [(it, {"response": opened}) for it in ("created", "in_progress")]
    output = []
    for index, (item, empty, inner) in enumerate(response_items(turn, serial)):
        place = {"output_index": index}
        output.append(item | {"status": "completed"})
        events.append(("output_item.added", {**place, "item": item | empty | {"status": "in_progress"}}))
        events += [(kind, {**place, "item_id": item["id"], **data}) for kind, data in inner]
        events.append(("output_item.done", {**place, "item": output[-1]}))
    usage = {
        "input_tokens": turn.input_tokens,
        "output_tokens": 5,
        "total_tokens": turn.input_tokens + 5,
        "input_tokens_details": {"cached_tokens": 0, "cache_write_tokens": 0},
        "output_tokens_details": {"reasoning_tokens": 0},
    }
    whole = opened | {"status": "completed", "output": output, "usage": usage}
    events.append(("completed", {"response": whole}))
    return whole, [
        {"type": f"response.{kind}", "sequence_number": n, **data} for n, (kind, data) in enumerate(events)
    ]


def messages(turn: Turn, serial: int) -> Reply:
    # Each block when finished, what differs when it starts, and its deltas.
    blocks: list[tuple[Json, Json, list[Json]]] = []
    if turn.text:
        deltas = [{"type": "text_delta", "text": piece} for piece in pieces(turn.text)]
        blocks.append(({"type": "text", "text": turn.text}, {"text": ""}, deltas))
    for index, call in enumerate(turn.calls):
        use = {"type": "tool_use", "id": f"call_{serial}_{index}", "name": call.name, "input": call.arguments}
        deltas = [
            {"type": "input_json_delta", "partial_json": it} for it in pieces(json.dumps(call.arguments))
        ]
        blocks.append((use, {"input": {}}, deltas))

    usage = {"input_tokens": turn.input_tokens, "output_tokens": 5}
    opened: Json = {"id": f"msg_{serial}", "type": "message", "role": "assistant", "model": "m"}
    opened |= {"content": [], "stop_reason": None, "usage": usage}
    stop = {"stop_reason": "tool_use" if turn.calls else "end_turn"}
    events: list[Json] = [{"type": "message_start", "message": opened}]
    for index, (block, empty, deltas) in enumerate(blocks):
        events.append({"type": "content_block_start", "index": index, "content_block": block | empty})
        events += [{"type": "content_block_delta", "index": index, "delta": delta} for delta in deltas]
        events.append({"type": "content_block_stop", "index": index})
    events += [{"type": "message_delta", "delta": stop, "usage": usage}, {"type": "message_stop"}]
    return opened | stop | {"content": [block for block, _, _ in blocks]}, events


DIALECTS = {"/v1/chat/completions": chat, "/v1/responses": responses, "/v1/messages": messages}


def framed(events: list[Json]) -> Iterator[str]:
    for event in events:
        name = f"event: {event['type']}\n" if "type" in event else ""
        yield f"{name}data: {json.dumps(event)}\n\n"
    if "type" not in events[0]:
        yield "data: [DONE]\n\n"
