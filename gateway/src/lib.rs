//! Dormouse's data ports: Hrana over HTTP.
