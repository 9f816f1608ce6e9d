//! What the documents of the dashboard and the portal have in common.

use maud::{DOCTYPE, Markup, html};

use crate::{assets, choice::Choice, notice::Notice};

pub fn around(title: &str, head: Markup, body: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="color-scheme" content="light dark";
                title { (title) }
                link rel="stylesheet" href=(assets::STYLE.url());
                link rel="stylesheet" href=(assets::FORM_STYLE.url());
                (head)
            }
            (body)
        }
    }
}

pub fn skip_link() -> Markup {
    html! { a.skip href="#content" { "Skip to the content" } }
}

pub fn notice(notice: Option<Notice>) -> Markup {
    html! { @if let Some(notice) = notice { p.banner.good #notice role="status" { (notice.label()) } } }
}

pub fn footer() -> Markup {
    html! {
        footer {
            span { "Times are UTC" }
            label.check #auto-refresh hidden { input type="checkbox" checked; "Keep this page current" }
        }
    }
}
