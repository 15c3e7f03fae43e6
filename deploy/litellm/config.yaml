# LiteLLM with promptgate as its guardrail: litellm --config config.yaml
model_list:
  - model_name: "*"
    litellm_params:
      model: openai/*
      api_base: os.environ/PROVIDER_BASE_URL
      api_key: os.environ/PROVIDER_API_KEY

general_settings:
  master_key: os.environ/LITELLM_MASTER_KEY

guardrails:
  - guardrail_name: promptgate
    litellm_params:
      guardrail: generic_guardrail_api
      mode: [pre_call, post_call]
      default_on: true
      # Such as http://127.0.0.1:8484, or http://127.0.0.1:8484/NAME for the policy of [apps.NAME].
      api_base: os.environ/PROMPTGATE_URL
      # One of promptgate's client keys, if it has any.
      api_key: os.environ/PROMPTGATE_KEY
      unreachable_fallback: fail_closed
      fail_on_error: true
      # Otherwise LiteLLM drops the parts of a message that its own types do not declare.
      forward_messages_as_sent: true
      # A chat stream's text is held to its end, checked once, and sent as edited.
      streaming_end_of_stream_only: true
      streaming_transform_mode: incremental_diff
      # Streams of the other APIs cannot be edited. They are held, so that a block at least comes in time.
      streaming_buffer_until_moderated: true
