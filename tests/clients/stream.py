"""Calls a proxy with the `openai` and `anthropic` packages, and prints the tokens that each reports.

Arguments: the proxy's URL, a key, and the call to make.
"""

import sys

URL, KEY, CALL = sys.argv[1:]
PROMPT = {
    "model": "parrot-small",
    "max_tokens": 4,
    "messages": [{"role": "user", "content": "one two three four five six"}],
}
ANSWER = "one two three four"


def chat():
    import openai

    completions = openai.OpenAI(base_url=f"{URL}/v1", api_key=KEY, max_retries=0).chat.completions
    chunks = list(completions.create(**PROMPT, stream=True, stream_options={"include_usage": True}))
    assert "".join(choice.delta.content or "" for c in chunks for choice in c.choices) == ANSWER
    whole = completions.create(**PROMPT)
    assert whole.choices[0].message.content == ANSWER
    return chunks[-1].usage.total_tokens + whole.usage.total_tokens


def messages():
    import anthropic

    client = anthropic.Anthropic(base_url=URL, api_key=KEY, max_retries=0)
    with client.messages.stream(**PROMPT) as stream:
        streamed = stream.get_final_message()
    both = [streamed, client.messages.create(**PROMPT)]
    assert [message.content[0].text for message in both] == [ANSWER, ANSWER]
    return sum(message.usage.input_tokens + message.usage.output_tokens for message in both)


print({"openai": chat, "anthropic": messages}[CALL]())
