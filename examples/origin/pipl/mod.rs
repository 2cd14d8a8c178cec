//! A people search. Its match criteria decide what is returned, and so what the call costs.

mod expression;
mod people;

use serde_json::{Value, json};

use self::{
    expression::Expression,
    people::{
        EMAIL, FIELDS, Fact, Field, NAME, PEOPLE, PHONE, Person, SOURCE_CATEGORIES, USERNAME,
    },
};
use crate::example::{
    fault::{self, Fault},
    reply::Reply,
    request::Request,
    service::{Answer, Api},
};

pub struct Pipl;

impl Api for Pipl {
    fn route(&mut self, request: &Request) -> Option<Answer> {
        match (request.method(), request.segments().as_slice()) {
            ("GET" | "POST", ["search"] | ["search", "v5"]) => Some(search(request)),
            _ => None,
        }
    }

    fn envelope(&self, fault: &Fault) -> Value {
        json!({ "@http_status_code": fault.status.as_u16(), "error": fault.message })
    }
}

fn search(request: &Request) -> Answer {
    let query = Query::read(request)?;
    let fields = criteria(request, "match_requirements", Requirement::read)?;
    let sources = criteria(request, "source_category_requirements", source_category)?;
    let show_sources = request.param("show_sources").is_some_and(|show| show != "false");

    let has_fields = |person: &&Person| {
        let met =
            |wanted: &Requirement| person.facts.iter().any(|fact| wanted.met_by(fact, &query));
        fields.as_ref().is_none_or(|fields| fields.holds(&met))
    };
    let has_sources = |person: &&Person| {
        let met = |wanted: &&str| person.sources.contains(wanted);
        sources.as_ref().is_none_or(|sources| sources.holds(&met))
    };
    let found: Vec<Value> = PEOPLE
        .iter()
        .filter(|person| person.facts.iter().any(|fact| query.has(fact)))
        .filter(has_fields)
        .filter(has_sources)
        .map(|person| describe(person, show_sources))
        .collect();

    let mut body = json!({ "@http_status_code": 200, "@persons_count": found.len() });
    match found.as_slice() {
        [] => {}
        [person] => body["person"] = person.clone(),
        several => body["possible_persons"] = several.into(),
    }
    Ok(Reply::ok(body).with_header("x-match-cost", u16::from(!found.is_empty()).into()))
}

/// What the caller already knows.
struct Query(Vec<(Field, String)>);

impl Query {
    fn read(request: &Request) -> Result<Self, Fault> {
        let email = request.param("email");
        fault::optional(&email, |email| fault::email("email", email))?;
        let name = request.param("raw_name").or_else(|| {
            Some(format!("{} {}", request.param("first_name")?, request.param("last_name")?))
        });
        let given = [
            (NAME, name),
            (EMAIL, email),
            (PHONE, request.param("phone")),
            (USERNAME, request.param("username")),
        ];
        let known: Vec<_> =
            given.into_iter().filter_map(|(field, value)| Some((field, value?))).collect();
        let rule = "send email, phone, username, raw_name, or first_name and last_name";
        fault::require(!known.is_empty(), rule)?;
        Ok(Self(known))
    }

    fn has(&self, fact: &Fact) -> bool {
        // A form turns the `+` of a phone number into a space.
        let bare = |value: &str| value.trim_matches([' ', '+']).to_lowercase();
        self.0.iter().any(|(field, value)| *field == fact.field && bare(value) == bare(fact.value))
    }
}

/// One term of `match_requirements`: `[new_]FIELD[.TYPE]`.
struct Requirement {
    field: Field,
    kind: Option<String>,
    only_new: bool,
}

impl Requirement {
    fn read(term: &str) -> Result<Self, String> {
        let bare = term.strip_prefix("new_").unwrap_or(term);
        let (name, kind) = match bare.split_once('.') {
            Some((name, kind)) => (name, Some(kind.to_owned())),
            None => (bare, None),
        };
        let field = FIELDS.into_iter().find(|field| [field.singular, field.plural].contains(&name));
        let field = field.ok_or_else(|| {
            format!("`{name}` is not one of {}", FIELDS.map(|field| field.singular).join(", "))
        })?;
        Ok(Self { field, kind, only_new: bare != term })
    }

    fn met_by(&self, fact: &Fact, query: &Query) -> bool {
        fact.field == self.field
            && self.kind.as_deref().is_none_or(|kind| fact.kind == Some(kind))
            && !(self.only_new && query.has(fact))
    }
}

fn source_category(term: &str) -> Result<&'static str, String> {
    let known = SOURCE_CATEGORIES.into_iter().find(|category| *category == term);
    known.ok_or_else(|| format!("`{term}` is not one of {}", SOURCE_CATEGORIES.join(", ")))
}

fn criteria<T>(
    request: &Request,
    name: &str,
    read_term: fn(&str) -> Result<T, String>,
) -> Result<Option<Expression<T>>, Fault> {
    let text = request.param(name).filter(|text| !text.is_empty());
    let parsed = text.map(|text| Expression::parse(&text, read_term)).transpose();
    parsed.map_err(|problem| Fault::invalid(format!("{name}: {problem}")))
}

fn describe(person: &Person, show_sources: bool) -> Value {
    let mut described = json!({});
    for field in FIELDS {
        let facts = person.facts.iter().filter(|fact| fact.field == field);
        let facts: Vec<_> =
            facts.map(|fact| json!({ "@type": fact.kind, "display": fact.value })).collect();
        if !facts.is_empty() {
            described[field.plural] = facts.into();
        }
    }
    if show_sources {
        described["sources"] =
            person.sources.iter().map(|name| json!({ "@category": name })).collect();
    }
    described
}

#[cfg(test)]
mod tests {
    use crate::example::{reply::Reply, testing::Client};

    fn search(form: &str) -> Reply {
        Client::new().send("POST", "/search/v5/", form.to_owned())
    }

    #[test]
    fn only_a_search_that_meets_its_criteria_costs_anything() {
        for (form, cost) in [
            ("email=one@example.com", "1"),
            ("email=nobody@example.com", "0"),
            ("email=one@example.com&match_requirements=(emails and jobs)", "1"),
            ("email=two@example.com&match_requirements=(emails and jobs)", "0"),
            ("email=one@example.com&match_requirements=(phone.mobile|email.personal)", "1"),
            ("email=two@example.com&match_requirements=(phone.mobile|email.personal)", "0"),
            ("email=one@example.com&match_requirements=new_emails", "1"),
            ("email=two@example.com&match_requirements=new_emails", "0"),
            ("phone=+12025550102&match_requirements=new_emails", "1"),
            ("email=one@example.com&source_category_requirements=personal_profiles", "1"),
            ("email=two@example.com&source_category_requirements=personal_profiles", "0"),
        ] {
            let reply = search(form);
            assert_eq!(reply.headers["x-match-cost"], cost, "{form}");
            assert_eq!(reply.body.get("person").is_some(), cost == "1", "{form}");
        }
    }

    #[test]
    fn several_possible_persons_are_one_match() {
        let reply = search("first_name=sample&last_name=two");
        assert_eq!(reply.body["possible_persons"].as_array().unwrap().len(), 2);
        assert_eq!(reply.headers["x-match-cost"], "1");
    }

    #[test]
    fn an_unknown_field_is_named_even_where_it_would_not_be_evaluated() {
        let reply = search("email=one@example.com&match_requirements=email or shoe");
        assert_eq!(reply.body["@http_status_code"], 400);
        assert!(reply.text("error").starts_with("match_requirements: `shoe` is not one of name,"));
    }
}
