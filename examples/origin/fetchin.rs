//! Profiles and their posts, made up from the profile's name.

use serde_json::{Value, json};

use crate::example::{
    fault::{self, Fault},
    records::seed,
    reply::Reply,
    request::Request,
    service::{Answer, Api},
};

pub struct Fetchin;

impl Api for Fetchin {
    fn route(&mut self, request: &Request) -> Option<Answer> {
        Some(match (request.method(), request.segments().as_slice()) {
            ("GET", ["api", "v1", "profile"]) => profile(request),
            ("GET", ["api", "v1", "posts"]) => posts(request),
            _ => return None,
        })
    }

    fn envelope(&self, fault: &Fault) -> Value {
        json!({ "error": fault.message })
    }
}

fn profile(request: &Request) -> Answer {
    let handle = handle(request)?;
    let followers = seed(&handle) % 5000;
    Ok(Reply::ok(json!({ "handle": handle, "followers": followers, "posts": post_count(&handle) })))
}

fn posts(request: &Request) -> Answer {
    let handle = handle(request)?;
    let newest_first = (1..=post_count(&handle)).rev().take(request.page_size("count", 10, 100)?);
    let post = |number| {
        let text = format!("Sample post {number} by {handle}");
        json!({ "number": number, "likes": seed(&text) % 100, "text": text })
    };
    Ok(Reply::ok(json!({ "posts": newest_first.map(post).collect::<Value>() })))
}

/// The last part of a profile's URL or URN.
fn handle(request: &Request) -> Result<String, Fault> {
    let given = request.query("profileUrlOrUrn").unwrap_or_default();
    let given = given.trim().trim_end_matches('/');
    fault::text("profileUrlOrUrn", given, 500)?;
    Ok(given.rsplit(['/', ':']).next().unwrap_or(given).to_lowercase())
}

fn post_count(handle: &str) -> u32 {
    1 + seed(handle) % 30
}

#[cfg(test)]
mod tests {
    use crate::example::testing::Client;

    #[test]
    fn a_url_and_a_urn_name_the_same_profile_and_its_posts() {
        let mut client = Client::new();
        let profile =
            client.get("/api/v1/profile?profileUrlOrUrn=https://social.example/in/Sample/");
        let posts = client.get("/api/v1/posts?profileUrlOrUrn=urn:profile:sample&count=100");
        assert_eq!(profile.body["posts"], posts.body["posts"].as_array().unwrap().len());
    }

    #[test]
    fn a_profile_must_be_named() {
        assert_eq!(Client::new().get("/api/v1/profile").status, 400);
    }
}
