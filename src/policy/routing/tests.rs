//! Each framework's routes match what they match there, or carry a caveat.

use std::borrow::Cow;

use http::Method;

use super::{Purpose, Route, Router};

fn router(route: &str) -> Router {
    let route = Route::parse(route).unwrap_or_else(|error| panic!("{route}: {error}"));
    let mut router = Router::default();
    router.add(route.clone(), Purpose::KeyRequired);
    router.add(route, Purpose::Public);
    router
}

/// Whether the route restricts `path`, and whether it exempts it.
fn matching(route: &str, path: &str) -> (bool, bool) {
    let router = router(route);
    let matches = router.find(&Method::GET, path);
    (matches.has(Purpose::KeyRequired), matches.has(Purpose::Public))
}

#[test]
fn a_route_matches_as_in_its_framework() {
    let uuid = "/u/123e4567-e89b-12d3-a456-426614174000";
    #[rustfmt::skip]
    let rows = [
        // Express
        ("/reports/:id.pdf", "/reports/7.pdf /reports/a.b.pdf", "/reports/all /reports/.pdf /reports/7xpdf"),
        ("/flights/:from-:to", "/flights/lax-sfo", "/flights/lax"),
        ("/users/:id?", "/users /users/7", "/users/7/x"),
        ("/f/:file.:ext?", "/f/a /f/a.txt", "/f"),
        (r"/users/:id(\d+)", "/users/7", "/users/me"),
        ("/users{/:id}/delete", "/users/delete /users/7/delete", "/users/7"),
        ("/f/:file{.:ext}", "/f/a /f/a.txt", "/f"),
        ("/files/*splat", "/files/a /files/a/b", "/file"),
        ("/files/{*splat}", "/files /files/a/b", "/file"),
        ("/files/:path(.*)", "/files/a/b", "/file"),
        ("/files/(.*)", "/files/a/b", "/file"),
        ("/(users|admins)/:id", "/users/7 /admins/7", "/guests/7"),
        ("/v:version/items", "/v2/items", "/x/items"),
        ("/@:name", "/@ada", "/ada"),
        // Rails
        ("/sessions(.:format)", "/sessions /sessions.json", "/sessionsx /sessions/7"),
        ("/users/:id/edit(.:format)", "/users/7/edit /users/7/edit.json", "/users/7"),
        ("(/:locale)/books(/:id)", "/books /en/books /en/books/7", "/en/7"),
        ("/(:locale)/books", "/books /en/books", "/en"),
        ("/files/*path(.:format)", "/files/a/b.txt", "/file"),
        // Flask, Django and FastAPI
        ("/users/<int:id>", "/users/7", "/users/me"),
        ("/u/<uuid:id>", uuid, "/u/7"),
        ("/files/<path:rest>", "/files/a/b", "/file"),
        ("/r/<name>.pdf", "/r/a.pdf", "/r/a"),
        ("/<any(about,help):page>", "/about /help", "/admin"),
        ("/files/{rest:path}", "/files/a /files/a/b", "/file"),
        ("/r/{id}.pdf", "/r/7.pdf", "/r/all"),
        // Go
        ("/files/{rest...}", "/files/a/b", "/file"),
        ("/posts/{$}", "/posts/", "/posts/7"),
        ("/{$}", "/", "/admin"),
        ("/a/{id:[0-9]{2,3}}", "/a/12", "/a/1 /a/me"),
        ("/a/{rest:.*}", "/a/b/c", "/b"),
        // Spring and ASP.NET
        ("/files/**", "/files /files/a/b", "/file"),
        ("/files/{**rest}", "/files/a/b", "/file"),
        (r"/p/{name:[a-z-]+}-{version:\d\.\d}.jar", "/p/spring-web-3.0.jar", "/p/spring-web.jar"),
        ("/users/{id:int?}", "/users /users/7", "/users/me"),
        ("/u/{id:guid}", uuid, "/u/me"),
        ("/shop/{action=Index}/{id?}", "/shop /shop/list /shop/list/7", "/shop/a/b/c"),
        (r"/s/{id:regex(^\d{{3}}$)}", "/s/123", "/s/12"),
        // Next.js
        ("/blog/[slug]", "/blog/a", "/blog /blog/a/b"),
        ("/docs/[...slug]", "/docs/a /docs/a/b", "/doc"),
        ("/docs/[[...slug]]", "/docs /docs/a/b", "/doc"),
        ("/docs/:path*", "/docs /docs/a/b", "/doc"),
        ("/docs/:path+", "/docs/a/b", "/doc"),
        // nginx and gateways
        ("= /login", "/login", "/login/x"),
        ("^~ /static/", "/static/a/b", "/other"),
        ("location /api/", "/api/a", "/other"),
        ("ANY /api/{proxy+}", "/api/a /api/a/b", "/other"),
        ("$default", "/ /a/b", ""),
        ("/v1/{name=**}", "/v1/a/b", "/v2"),
        ("/v1/jobs/{id}:cancel", "/v1/jobs/7:cancel", "/v1/jobs/7"),
        // Plain text
        ("/v1/items:batchGet", "/v1/items:batchGet", "/v1/items:other"),
        ("/Products(1)/$count", "/Products(1)/$count", "/Products/$count"),
        ("/Products(:id)", "/Products(7)", "/Products"),
    ];
    for (route, taken, left) in rows {
        assert_eq!(Route::parse(route).unwrap().caveats(), [], "{route}");
        for (paths, expected) in [(taken, true), (left, false)] {
            for path in paths.split_whitespace() {
                assert_eq!(matching(route, path), (expected, expected), "{route} on {path}");
            }
        }
    }
}

#[test]
fn a_doubtful_path_is_restricted_and_not_exempted() {
    for (route, path) in [
        ("/reports/:id.pdf", "/reports/7%2EPDF"),
        ("/reports/:id.pdf", "/reports/a%2Fb.pdf"),
        ("/reports/:id.pdf", "/reports/all;.pdf"),
        ("/reports/:id.pdf", "/reports/all#.pdf"),
        ("/reports/:id.pdf", "/reports/a%0A.pdf;x"),
        ("/users/<int:id>", "/users/-7"),
        ("/users/<int:id>", "/users/%D9%A7"),
        ("/api/{proxy+}", "/api"),
    ] {
        assert_eq!(matching(route, path), (true, false), "{route} on {path}");
    }
}

#[test]
fn a_parameter_has_only_its_own_part_of_the_path() {
    for (route, name, path, value) in [
        ("/reports/:id.pdf", "id", "/reports/7.PDF", "7"),
        ("/reports/:id.pdf", "id.pdf", "/reports/7.pdf", "7"),
        ("/users/:id(.:format)", "id", "/users/7.json", "7"),
        ("/users/:id(.:format)", "id", "/users/7", "7"),
        ("/f/:from-:to", "to", "/f/a-b", "b"),
        ("/f/:user-id", "user-id", "/f/a-b", "a-b"),
        ("/files/{rest:path}", "rest", "/files/a//B", "a/b"),
        ("/files/{rest:path}", "rest:path", "/files/a", "a"),
    ] {
        let router = router(route);
        let matches = router.find(&Method::GET, path);
        let hit = matches.first(Purpose::KeyRequired).unwrap();
        assert_eq!(matches.segment(hit, name), Some(value), "{route} on {path}");
    }
}

#[test]
fn what_cannot_be_matched_as_written_has_a_caveat() {
    for (route, words) in [
        ("/api/[controller]", "plain text"),
        ("/(shop)/cart", "plain text"),
        (r"/api/v\d+/items", "plain text"),
        ("/login$", "plain text"),
        ("/u/{id:int:min(1)}", "not checked in full"),
        ("/u/<custom:id>", "not checked in full"),
        (r"/u/{id:(a)\1}", "not a regular expression"),
        (r"/f/{name:.+\.pdf}", "one segment only"),
        ("/f/{name:.+}", "any number of segments"),
        ("/f/{rest:path}/meta", "whole last segment"),
        ("/f/:id-edit", "matches any segment"),
    ] {
        let route = Route::parse(route).unwrap();
        assert!(route.caveats().iter().any(|caveat| caveat.message.contains(words)), "{route:?}");
    }
}

#[test]
fn what_is_not_a_route_is_told_what_to_write() {
    for (route, words) in [
        (r"~ \.php$", "`:name(REGEX)`"),
        ("^/api/", "`:name(REGEX)`"),
        ("PathPrefix(`/api`)", "write `/api/*`"),
        ("10.0.0.0/8", "when: { ip: { not_in: [10.0.0.0/8] } }"),
        ("GET example.com/items", "when: { host: example.com }"),
        ("/r/*.pdf", "`:name.pdf`"),
        ("/api*", "a final `/*`"),
        ("/v1/{name=shelves/*}", "`:name` for each `*`"),
        ("/a?b=c", "test the query with `when`"),
        ("/:a?/:b?/:c?/:d?/:e?/:f?", "too many optional parts"),
    ] {
        let error = Route::parse(route).unwrap_err().0;
        assert!(error.contains(words), "{route}: {error}");
    }
}

#[test]
fn the_names_of_stored_counters_are_stable() {
    for (route, identity) in [
        ("/", ""),
        ("*", "/*"),
        ("get /A//{id}/", "GET /a/:"),
        ("/a/<int:id>/**", "/a/:/*"),
        ("/a%2F", "/a/"),
        ("/r/:id.pdf", "/r/:.pdf"),
        ("/s(.:format)", "/s(.:)"),
    ] {
        assert_eq!(Route::parse(route).unwrap().identity(), identity);
    }
}

#[test]
fn an_overriding_method_adds_restrictions_and_lifts_none() {
    let overrides = [Cow::Borrowed(&b"delete"[..])];
    for (route, expected) in [
        ("DELETE /a", (true, false)),
        ("POST /a", (true, false)),
        ("/a", (true, true)),
        ("PUT /a", (false, false)),
    ] {
        let router = router(route);
        let matches = router.find_with_overrides(&Method::POST, &overrides, "/a");
        assert_eq!(
            (matches.has(Purpose::KeyRequired), matches.has(Purpose::Public)),
            expected,
            "{route}"
        );
    }
}
