//! The parts of the dashboard that its menu lists.

#[derive(Clone, Copy, PartialEq)]
pub enum Section {
    Streams,
    Destinations,
    Sources,
    Schedules,
    Chains,
    EventTypes,
    Live,
    Events,
    Deliveries,
    DeadLetters,
    Replays,
    Audit,
}

pub const MENU: [(&str, &[Section]); 3] = [
    (
        "Routing",
        &[
            Section::Streams,
            Section::Destinations,
            Section::Sources,
            Section::Schedules,
            Section::Chains,
            Section::EventTypes,
        ],
    ),
    ("Traffic", &[Section::Live, Section::Events, Section::Deliveries]),
    ("Recovery", &[Section::DeadLetters, Section::Replays, Section::Audit]),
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
            Self::EventTypes => "Event types",
            Self::Audit => "Audit",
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
            Self::EventTypes => "/event-types",
            Self::Audit => "/audit",
        }
    }

    /// The strokes of its icon, on a 16 by 16 grid.
    pub fn icon(self) -> &'static str {
        match self {
            Self::Streams => "M1.5 8h4c3 0 2-4.5 5-4.5h4M5.5 8h9M5.5 8c3 0 2 4.5 5 4.5h4",
            Self::Destinations => {
                "M8 2a6 6 0 1 0 0 12A6 6 0 0 0 8 2M8 6a2 2 0 1 0 0 4 2 2 0 0 0 0-4"
            }
            Self::Sources => "M1.5 8h8.5M7 5l3 3-3 3M9.5 2.5h4v11h-4",
            Self::Schedules => "M8 2a6 6 0 1 0 0 12A6 6 0 0 0 8 2M8 5v3l2 1.5",
            Self::Chains => "M8 1.5l5.5 3v7l-5.5 3-5.5-3v-7zM2.5 4.5L8 7.5l5.5-3M8 7.5v7",
            Self::EventTypes => "M2 2h6l6 6-6 6-6-6zM5.2 5.2h.1",
            Self::Audit => "M3.5 1.5h9v13h-9zM6 5h4M6 8h4M6 11h2",
            Self::Live => "M1.5 8h3l2-5 3 10 2-5h3",
            Self::Events => "M9 1.5L3 9h4.5L7 14.5 13 7H8.5z",
            Self::Deliveries => "M14 2L2 6.5l5 2.5 2.5 5zM14 2L7 9",
            Self::DeadLetters => "M2 9l2-6h8l2 6v4H2zM2 9h3.5l1 1.5h3l1-1.5H14",
            Self::Replays => "M2.5 8a5.5 5.5 0 1 0 1.8-4.1L2.5 5.5M2.5 2.5v3h3",
        }
    }
}
