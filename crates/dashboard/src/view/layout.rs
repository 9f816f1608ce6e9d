//! The document around every page.

use hookwright_api::v1::Caller;
use maud::{DOCTYPE, Markup, html};

use super::form;
use crate::{
    assets,
    choice::Choice,
    page::{Notice, Page},
};

#[derive(Clone, Copy, PartialEq)]
pub enum Section {
    Streams,
    Destinations,
    Sources,
    Schedules,
    Chains,
    Live,
    Events,
    Deliveries,
    DeadLetters,
    Replays,
}

const MENU: [(&str, &[Section]); 3] = [
    (
        "Routing",
        &[
            Section::Streams,
            Section::Destinations,
            Section::Sources,
            Section::Schedules,
            Section::Chains,
        ],
    ),
    ("Traffic", &[Section::Live, Section::Events, Section::Deliveries]),
    ("Recovery", &[Section::DeadLetters, Section::Replays]),
];

impl Section {
    pub fn label(self) -> &'static str {
        match self {
            Self::Streams => "Streams",
            Self::Destinations => "Destinations",
            Self::Sources => "Sources",
            Self::Schedules => "Schedules",
            Self::Chains => "Chains",
            Self::Live => "Live log",
            Self::Events => "Events",
            Self::Deliveries => "Deliveries",
            Self::DeadLetters => "Dead letters",
            Self::Replays => "Replays",
        }
    }

    pub fn path(self) -> &'static str {
        match self {
            Self::Streams => "/",
            Self::Destinations => "/destinations",
            Self::Sources => "/sources",
            Self::Schedules => "/schedules",
            Self::Chains => "/chains",
            Self::Live => "/live",
            Self::Events => "/events",
            Self::Deliveries => "/deliveries",
            Self::DeadLetters => "/dead-letters",
            Self::Replays => "/replays",
        }
    }

    /// The strokes of its icon, on a 16 by 16 grid.
    fn icon(self) -> &'static str {
        match self {
            Self::Streams => "M1.5 8h4c3 0 2-4.5 5-4.5h4M5.5 8h9M5.5 8c3 0 2 4.5 5 4.5h4",
            Self::Destinations => {
                "M8 2a6 6 0 1 0 0 12A6 6 0 0 0 8 2M8 6a2 2 0 1 0 0 4 2 2 0 0 0 0-4"
            }
            Self::Sources => "M1.5 8h8.5M7 5l3 3-3 3M9.5 2.5h4v11h-4",
            Self::Schedules => "M8 2a6 6 0 1 0 0 12A6 6 0 0 0 8 2M8 5v3l2 1.5",
            Self::Chains => "M8 1.5l5.5 3v7l-5.5 3-5.5-3v-7zM2.5 4.5L8 7.5l5.5-3M8 7.5v7",
            Self::Live => "M1.5 8h3l2-5 3 10 2-5h3",
            Self::Events => "M9 1.5L3 9h4.5L7 14.5 13 7H8.5z",
            Self::Deliveries => "M14 2L2 6.5l5 2.5 2.5 5zM14 2L7 9",
            Self::DeadLetters => "M2 9l2-6h8l2 6v4H2zM2 9h3.5l1 1.5h3l1-1.5H14",
            Self::Replays => "M2.5 8a5.5 5.5 0 1 0 1.8-4.1L2.5 5.5M2.5 2.5v3h3",
        }
    }
}

/// Without a caller there is no menu: the visitor is not signed in, or was refused.
pub fn document(page: &Page, caller: Option<&Caller>, notice: Option<Notice>) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="color-scheme" content="light dark";
                title { (page.title) " · Hookwright" }
                link rel="icon" href=(assets::ICON.url());
                link rel="stylesheet" href=(assets::STYLE.url());
                script type="module" src=(assets::SCRIPT.url()) {}
            }
            body.bare[caller.is_none()] {
                @if let Some(caller) = caller {
                    a.skip href="#content" { "Skip to the content" }
                    header.sidebar { (brand()) (menu(page.section)) (account(caller)) }
                } @else {
                    header { (brand()) }
                }
                main {
                    @if let (Some(notice), Some(_)) = (notice, caller) {
                        p.banner.good #notice role="status" { (notice.label()) }
                    }
                    p.banner.warn #stale role="status" hidden {
                        "The server does not answer, so this page may be out of date."
                    }
                    div #content tabindex="-1" data-refresh-ms=[page.refresh.map(|every| every.as_millis())] {
                        (page.body)
                    }
                    @if caller.is_some() {
                        footer {
                            span { "Times are UTC" }
                            label.check #auto-refresh hidden { input type="checkbox" checked; "Keep this page current" }
                        }
                    }
                }
            }
        }
    }
}

fn brand() -> Markup {
    html! { a.brand href="/" { img src=(assets::ICON.url()) alt="" width="26" height="26"; "Hookwright" } }
}

fn menu(current: Option<Section>) -> Markup {
    html! {
        nav aria-label="Sections" {
            @for (group, sections) in MENU {
                p aria-hidden="true" { (group) }
                ul aria-label=(group) {
                    @for &section in sections {
                        li {
                            a href=(section.path()) aria-current=[(current == Some(section)).then_some("page")] {
                                svg viewBox="0 0 16 16" aria-hidden="true" { path d=(section.icon()) {} }
                                (section.label())
                            }
                        }
                    }
                }
            }
        }
    }
}

fn account(caller: &Caller) -> Markup {
    let keyless = caller.api_key_id.is_empty();
    html! {
        div.account {
            div {
                strong title="Project" { (caller.project_id) }
                span.muted { @if keyless { "No keys: local access only" } @else { (caller.role().label()) } }
            }
            @if !keyless { (form::action("/sign-out", "Sign out")) }
        }
    }
}
