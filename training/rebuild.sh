#!/usr/bin/env bash
# Rebuilds the built-in model: training/rebuild.sh CORPUS...
# Each CORPUS is a folder of labelled rows. See docs/model-card.md.
set -euo pipefail
[ $# -gt 0 ] || { echo "usage: $0 CORPUS..." >&2; exit 2; }
root=$(cd "$(dirname "$0")/.." && pwd)
work=$root/target/training
mkdir -p "$work"

"$root/training/collect_documents.py" "$work/downloads" "$work/documents"
"$root/training/subword_vectors.py" "$work/subwords.vec"

# Sources that share texts or a style, and so are left out together.
# shellcheck disable=SC2054  # Each element is a list with commas.
families=(
  gandalf,mosscap
  jailbreak_llms,gptfuzz,garak,giskard,garak_latent
  wildchat,wildchat_ru
  oasst,oasst2
  awesome_prompts,awesome_prompts_zh
  lobe_agents,lobe_questions
  llmail_inject,llmail_benign
  promptguide_docs,promptguide_prompts,promptguide_attacks
  awesome_copilot,skill_inject
  pipelock,agent_egress_bench
  mcpproxy,dvmcp,mcpsecbench
)
cargo run --release --locked --manifest-path "$root/Cargo.toml" -- train "$@" "$work/documents" \
  --extra "$root/training" \
  --grammar "$root/training/phrases.txt" \
  --grammar "$root/training/definitions.txt" \
  --grammar "$root/training/planted.txt" \
  --vectors "$work/subwords.vec" \
  --hold-out "$root/tests" --hold-out "$root/src/detect/tests.rs" \
  "${families[@]/#/--family=}" \
  --output "$root/src/detect/classifier/model.bin"
