//! The tasks that a device can be given, and the count of what each has cost.

/// A family of kernels, which runs on the device or on the CPU as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Task {
    Reductions,
    Matching,
    Stereo,
    Fusion,
    Optimisation,
}

impl Task {
    pub const ALL: [Self; 5] = [Self::Reductions, Self::Matching, Self::Stereo, Self::Fusion, Self::Optimisation];

    pub fn name(self) -> &'static str {
        ["reductions", "matching", "stereo", "fusion", "optimisation"][self as usize]
    }

    /// Whether it works in integers alone, so that every back end gives the same bits.
    pub fn is_exact(self) -> bool {
        matches!(self, Self::Matching | Self::Stereo | Self::Fusion)
    }
}

/// The tasks that a device is to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tasks([bool; Task::ALL.len()]);

impl Tasks {
    pub(crate) const NONE: Self = Self([false; _]);
    pub(crate) const ALL: Self = Self([true; _]);

    pub(crate) fn those(is_in: impl FnMut(Task) -> bool) -> Self {
        Self(Task::ALL.map(is_in))
    }

    pub(crate) fn has(self, task: Task) -> bool {
        self.0[task as usize]
    }

    /// As a list for people.
    pub(crate) fn names(self) -> String {
        Task::ALL.into_iter().filter(|task| self.has(*task)).map(Task::name).collect::<Vec<_>>().join(", ")
    }
}

/// What the device has done in a run.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    pub submissions: u64,
    pub dispatches: u64,
    /// That the host has written for the kernels, or read of their results.
    pub bytes_moved: u64,
    /// By the device's timestamps. Zero if it has none.
    pub seconds: f64,
}

/// In the order of [`Task::ALL`].
pub type UsageByTask = [Usage; Task::ALL.len()];

impl Usage {
    pub fn total(parts: &[Self]) -> Self {
        parts.iter().fold(Self::default(), |sum, part| Self {
            submissions: sum.submissions + part.submissions,
            dispatches: sum.dispatches + part.dispatches,
            bytes_moved: sum.bytes_moved + part.bytes_moved,
            seconds: sum.seconds + part.seconds,
        })
    }
}
