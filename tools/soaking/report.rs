//! Prints a run's figures as the rows of a Markdown table, each as soon as it is known.

use std::fmt::Display;

#[derive(Default)]
pub struct Report {
    has_head: bool,
    met: usize,
    missed: usize,
}

impl Report {
    /// A figure that has no target.
    pub fn note(&mut self, name: &str, figure: impl Display) {
        self.row(name, &figure.to_string(), "", "");
    }

    pub fn check(&mut self, name: &str, figure: impl Display, target: impl Display, is_met: bool) {
        *(if is_met { &mut self.met } else { &mut self.missed }) += 1;
        self.row(name, &figure.to_string(), &target.to_string(), if is_met { "met" } else { "MISSED" });
    }

    /// A figure that is not a number misses its target.
    pub fn at_most(&mut self, name: &str, figure: f64, most: f64, unit: &str) {
        self.check(name, format!("{figure:.2} {unit}"), format!("at most {most:.2} {unit}"), figure <= most);
    }

    /// Whether every target was met.
    pub fn conclude(&self) -> bool {
        println!("\n{} of {} targets met", self.met, self.met + self.missed);
        self.missed == 0
    }

    fn row(&mut self, name: &str, figure: &str, target: &str, verdict: &str) {
        if !std::mem::replace(&mut self.has_head, true) {
            self.row("", "Measured", "Target", "");
            println!("|---|---|---|---|");
        }
        println!("| {name:<36} | {figure:<44} | {target:<20} | {verdict:<6} |");
    }
}
