//! The made-up people that a search can find.

pub struct Person {
    pub facts: &'static [Fact],
    /// The categories of the sources that the facts came from.
    pub sources: &'static [&'static str],
}

pub struct Fact {
    pub field: Field,
    /// The `@type`, as in `phone.mobile`.
    pub kind: Option<&'static str>,
    pub value: &'static str,
}

/// Criteria may name a field either way; a response uses the plural.
#[derive(Clone, Copy, PartialEq)]
pub struct Field {
    pub singular: &'static str,
    pub plural: &'static str,
}

pub const NAME: Field = field("name", "names");
pub const EMAIL: Field = field("email", "emails");
pub const PHONE: Field = field("phone", "phones");
pub const USERNAME: Field = field("username", "usernames");
const ADDRESS: Field = field("address", "addresses");
const JOB: Field = field("job", "jobs");
const SOCIAL_PROFILE: Field = field("social_profile", "social_profiles");

pub const FIELDS: [Field; 15] = [
    NAME,
    ADDRESS,
    PHONE,
    EMAIL,
    JOB,
    field("education", "educations"),
    field("image", "images"),
    USERNAME,
    field("user_id", "user_ids"),
    field("dob", "dobs"),
    field("url", "urls"),
    field("gender", "genders"),
    field("language", "languages"),
    field("origin_country", "origin_countries"),
    SOCIAL_PROFILE,
];

pub const SOURCE_CATEGORIES: [&str; 3] =
    ["personal_profiles", "professional_and_business", "public_records"];

pub const PEOPLE: [Person; 3] = [
    Person {
        facts: &[
            fact(NAME, None, "Sample One"),
            fact(EMAIL, Some("personal"), "one@example.com"),
            fact(EMAIL, Some("work"), "one@work.example"),
            fact(PHONE, Some("mobile"), "+12025550101"),
            fact(JOB, None, "Tester at Example Ltd"),
            fact(USERNAME, None, "sample1"),
            fact(SOCIAL_PROFILE, None, "https://social.example/sample1"),
        ],
        sources: &["personal_profiles", "professional_and_business"],
    },
    Person {
        facts: &[
            fact(NAME, None, "Sample Two"),
            fact(EMAIL, Some("work"), "two@example.com"),
            fact(PHONE, Some("work"), "+12025550102"),
            fact(ADDRESS, Some("work"), "2 Example Street"),
        ],
        sources: &["professional_and_business"],
    },
    // A namesake, so that a search by name can have several possible persons.
    Person {
        facts: &[fact(NAME, None, "Sample Two"), fact(ADDRESS, Some("home"), "3 Example Street")],
        sources: &["public_records"],
    },
];

const fn field(singular: &'static str, plural: &'static str) -> Field {
    Field { singular, plural }
}

const fn fact(field: Field, kind: Option<&'static str>, value: &'static str) -> Fact {
    Fact { field, kind, value }
}
