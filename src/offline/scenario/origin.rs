//! What the origin does with a scenario's request.

use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use super::expect::Status;
use crate::gate::{ForwardFailure, Pending};
use crate::http::{Fields, Frame, Length, ResponseHead};
use crate::offline::request::{Pairs, PairsSchema, each};
use crate::policy::Cause;
use crate::source::{Json, Problem, text_value};

/// The origin's response. It has at most one of `json`, `events` and `body`.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct AnswerSpec {
    /// Default: 200.
    status: Option<Status>,
    #[schemars(with = "PairsSchema")]
    headers: Pairs,
    /// A body to send as JSON.
    json: Option<Json>,
    /// Server-sent events. Each one's data is JSON, or a string as it is.
    events: Option<Vec<Json>>,
    /// A body to send as it is.
    body: Option<String>,
    #[schemars(with = "PairsSchema")]
    trailers: Pairs,
    /// The response never ends, as when the origin fails or the caller hangs up.
    breaks_off: bool,
}

/// How the origin answers, or fails to.
#[derive(Clone, Debug)]
pub enum OriginBehavior {
    Responds(Box<ScriptedResponse>),
    Fails(ForwardFailure),
}

/// A response that a step describes.
#[derive(Clone, Debug, Default)]
pub struct ScriptedResponse {
    pub head: ResponseHead,
    body: String,
    trailers: Fields,
    breaks_off: bool,
}

impl AnswerSpec {
    pub fn compile(self) -> Result<OriginBehavior, Problem> {
        let event = |Json(data): &Json| {
            let data = data.as_str().map_or_else(|| data.to_string(), str::to_owned);
            format!("data: {}\n\n", data.replace('\n', "\ndata: "))
        };
        let (content_type, body) = match (self.json, self.events, self.body) {
            (Some(Json(json)), None, None) => (Some("application/json"), json.to_string()),
            (None, Some(all), None) => (Some("text/event-stream"), all.iter().map(event).collect()),
            (None, None, body) => (None, body.unwrap_or_default()),
            _ => {
                let message = "a response has one body; keep one of `json`, `events` and `body`";
                return Err(Problem { message: message.into(), position: None });
            }
        };
        let mut fields: Fields = each(&self.headers).collect();
        if let Some(content_type) = content_type.filter(|_| !fields.has("content-type")) {
            fields.add("Content-Type", content_type);
        }
        let status = self.status.map_or(StatusCode::OK, |status| status.0);
        let (head, trailers) = (ResponseHead { status, fields }, each(&self.trailers).collect());
        let response = ScriptedResponse { head, body, trailers, breaks_off: self.breaks_off };
        Ok(OriginBehavior::Responds(response.into()))
    }
}

impl ScriptedResponse {
    pub fn length(&self) -> Length {
        let is_stated = self.trailers.is_empty() && !self.breaks_off;
        if is_stated { Length::Known(self.body.len() as u64) } else { Length::Chunked }
    }

    /// Relays the body, and ends the response.
    pub async fn finish(&self, mut pending: Pending<'_>) {
        if !self.body.is_empty() {
            pending.on_frame(&mut Frame::Data(self.body.as_bytes()));
        }
        if !self.breaks_off {
            pending.on_frame(&mut Frame::End(Some(self.trailers.clone().into())));
            // A store in memory records everything.
            let _ = pending.finish().await;
        }
    }
}

impl Default for OriginBehavior {
    fn default() -> Self {
        Self::Responds(Box::default())
    }
}

impl OriginBehavior {
    fn parse(text: &str) -> Result<Self, String> {
        match (text.to_ascii_lowercase().as_str(), Status::parse(text)) {
            ("down", _) => Ok(Self::Fails(ForwardFailure::NotSent(Cause::OriginFailed))),
            ("timeout", _) => Ok(Self::Fails(ForwardFailure::NoResponse(Cause::OriginTimeout))),
            (_, Ok(Status(status))) => {
                let head = ResponseHead { status, fields: Fields::default() };
                Ok(Self::Responds(Box::new(ScriptedResponse { head, ..Default::default() })))
            }
            _ => Err(format!("`{text}` is not an answer; write a status, `down` or `timeout`")),
        }
    }
}

text_value!(OriginBehavior, OriginBehavior::parse, "A status, down or timeout");
