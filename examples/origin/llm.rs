//! A made-up language model, which repeats its prompt. One word is one token.
//!
//! It speaks the two request and stream formats that most clients know: `/v1/chat/completions`, in
//! which a stream reports usage only if asked to, and `/v1/messages`, in which it always does.

use serde::Deserialize;
use serde_json::{Value, json};

use crate::example::{
    fault::{self, Fault},
    records::uuid,
    reply::{Event, Reply},
    request::Request,
    service::{Answer, Api},
};

const MODELS: [&str; 2] = ["parrot-small", "parrot-large"];
const DEFAULT_MAX_TOKENS: usize = 1024;

pub struct Llm;

#[derive(Deserialize)]
struct Prompt {
    model: String,
    messages: Vec<Message>,
    system: Option<Content>,
    #[serde(alias = "max_completion_tokens")]
    max_tokens: Option<usize>,
    /// The number of completions.
    n: Option<usize>,
    #[serde(default)]
    stream: bool,
    #[serde(default)]
    stream_options: Value,
}

#[derive(Deserialize)]
struct Message {
    content: Content,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Content {
    Text(String),
    Blocks(Vec<Block>),
}

#[derive(Deserialize)]
struct Block {
    text: String,
}

impl Content {
    fn words(&self) -> Vec<&str> {
        match self {
            Self::Text(text) => text.split_whitespace().collect(),
            Self::Blocks(all) => all.iter().flat_map(|one| one.text.split_whitespace()).collect(),
        }
    }
}

struct Completion {
    prompt: Prompt,
    input_tokens: usize,
    /// Each but the first starts with a space.
    tokens: Vec<String>,
    is_cut_short: bool,
}

impl Api for Llm {
    fn route(&mut self, request: &Request) -> Option<Answer> {
        Some(match (request.method(), request.segments().as_slice()) {
            ("POST", ["v1", "chat", "completions"]) => {
                complete(request).map(|it| it.as_chat(request))
            }
            ("POST", ["v1", "messages"]) => complete(request).map(|it| it.as_message()),
            ("GET", ["v1", "models"]) => {
                let models = MODELS.map(|id| json!({ "id": id, "object": "model" }));
                Ok(Reply::ok(json!({ "object": "list", "data": models })))
            }
            _ => return None,
        })
    }

    fn envelope(&self, fault: &Fault) -> Value {
        json!({ "error": { "type": fault.code, "message": fault.message } })
    }
}

fn complete(request: &Request) -> Result<Completion, Fault> {
    let prompt: Prompt = request.json()?;
    if !MODELS.contains(&&*prompt.model) {
        return Err(Fault::not_found("model"));
    }
    let most = prompt.max_tokens.unwrap_or(DEFAULT_MAX_TOKENS);
    fault::require(most > 0, "max_tokens must be at least 1")?;
    fault::require(prompt.n.is_none_or(|n| n == 1), "n must be 1")?;
    let last = prompt.messages.last().ok_or_else(|| Fault::invalid("messages is empty"))?;
    let words = last.content.words();
    let spaced = |(at, word): (usize, &&str)| format!("{}{word}", if at == 0 { "" } else { " " });
    let tokens = words.iter().take(most).enumerate().map(spaced).collect();
    let contents = prompt.messages.iter().map(|message| &message.content).chain(&prompt.system);
    let input_tokens = contents.map(|content| content.words().len()).sum();
    Ok(Completion { input_tokens, tokens, is_cut_short: words.len() > most, prompt })
}

impl Completion {
    fn as_chat(&self, request: &Request) -> Reply {
        let id = format!("chatcmpl-{}", uuid());
        let object = |kind: &str, choices: Value, usage: Value| {
            json!({ "id": id, "object": kind, "created": request.now.as_second(),
                    "model": self.prompt.model, "choices": choices, "usage": usage })
        };
        let usage = json!({
            "prompt_tokens": self.input_tokens,
            "completion_tokens": self.tokens.len(),
            "total_tokens": self.input_tokens + self.tokens.len(),
        });
        let reason = if self.is_cut_short { "length" } else { "stop" };
        if !self.prompt.stream {
            let message = json!({ "role": "assistant", "content": self.tokens.concat() });
            let choices = json!([{ "index": 0, "message": message, "finish_reason": reason }]);
            return Reply::ok(object("chat.completion", choices, usage));
        }
        let chunk = |choices, usage| object("chat.completion.chunk", choices, usage).to_string();
        let delta = |delta: Value, reason: Option<&str>| {
            chunk(json!([{ "index": 0, "delta": delta, "finish_reason": reason }]), Value::Null)
        };
        let mut data = vec![delta(json!({ "role": "assistant", "content": "" }), None)];
        data.extend(self.tokens.iter().map(|token| delta(json!({ "content": token }), None)));
        data.push(delta(json!({}), Some(reason)));
        if self.prompt.stream_options["include_usage"] == true {
            data.push(chunk(json!([]), usage));
        }
        data.push("[DONE]".into());
        Reply::events(data.into_iter().map(|data| Event { name: None, data }).collect())
    }

    fn as_message(&self) -> Reply {
        let reason = if self.is_cut_short { "max_tokens" } else { "end_turn" };
        let message = |content: Value, reason: Option<&str>, output_tokens: usize| {
            json!({ "id": format!("msg_{}", uuid()), "type": "message", "role": "assistant",
                    "model": self.prompt.model, "content": content, "stop_reason": reason,
                    "usage": { "input_tokens": self.input_tokens, "output_tokens": output_tokens } })
        };
        let block = |text: &str| json!({ "type": "text", "text": text });
        if !self.prompt.stream {
            let content = json!([block(&self.tokens.concat())]);
            return Reply::ok(message(content, Some(reason), self.tokens.len()));
        }
        let event = |name: &'static str, mut data: Value| {
            data["type"] = name.into();
            Event { name: Some(name), data: data.to_string() }
        };
        let mut events = vec![
            event("message_start", json!({ "message": message(json!([]), None, 1) })),
            event("content_block_start", json!({ "index": 0, "content_block": block("") })),
        ];
        events.extend(self.tokens.iter().map(|token| {
            let delta = json!({ "type": "text_delta", "text": token });
            event("content_block_delta", json!({ "index": 0, "delta": delta }))
        }));
        let usage = json!({ "output_tokens": self.tokens.len() });
        events.extend([
            event("content_block_stop", json!({ "index": 0 })),
            event("message_delta", json!({ "delta": { "stop_reason": reason }, "usage": usage })),
            event("message_stop", json!({})),
        ]);
        Reply::events(events)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::example::testing::Client;

    #[test]
    fn a_completion_stops_at_max_tokens_and_a_stream_reports_usage_only_if_asked() {
        let mut prompt = json!({ "model": "parrot-small", "max_tokens": 2,
                                 "messages": [{ "role": "user", "content": "one two three" }] });
        let ask = |prompt: &Value| Client::new().post("/v1/chat/completions", prompt.clone());
        let whole = ask(&prompt).body;
        assert_eq!(whole["choices"][0]["message"]["content"], "one two");
        assert_eq!(whole["usage"]["total_tokens"], 5);

        let reports = |reply: Reply| reply.events.iter().any(|it| it.data.contains("total_tokens"));
        prompt["stream"] = json!(true);
        assert!(!reports(ask(&prompt)));
        prompt["stream_options"] = json!({ "include_usage": true });
        assert!(reports(ask(&prompt)));
    }
}
