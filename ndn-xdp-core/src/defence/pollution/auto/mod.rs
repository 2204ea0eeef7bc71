//! Our own policy. It stores what promises the most hits, and bounds the room that each face can take.
//!
//! | file | its part |
//! |---|---|
//! | `fair` | the filter: one request's way through the rest |
//! | `history`, `tallies`, `habits`, `forecast` | what a name is worth |
//! | `downloads` | which new names are stored on trial |
//! | `entries` | what is stored, and which entry goes next |
//! | `account`, `account_id`, `newcomers`, `caps`, `shares` | each face's share, its cap and its discount |
//! | `alarm` | whom `status` names |

mod account;
mod account_id;
mod alarm;
mod caps;
mod downloads;
mod entries;
mod fair;
mod forecast;
mod habits;
mod history;
mod newcomers;
mod shares;
mod sparse;
mod tallies;

use ndn_xdp_common::{
    cs::admission::{Chance, Gate},
    hash::NameHash,
};
use rustc_hash::FxHashSet;

use self::{account::Outcome, alarm::PollutionAlarm, fair::FairFilter};
use super::{Admission, AdmissionFilter, PeriodEnd, Share, Verdicts};
use crate::{
    defence::{FaceId, Request},
    policy::{AdmissionSection, TagScope},
    store::{Limits, SlotId},
};

const MAX_DECLINED: usize = 1 << 14;

pub fn new(section: &AdmissionSection, limits: Limits) -> impl Admission + use<> {
    let mut auto = Auto { filter: FairFilter::new(limits), alarm: PollutionAlarm::default(), declined: None };
    auto.set_tagging(section.tag_no_cache);
    auto
}

struct Auto {
    filter: FairFilter,
    alarm: PollutionAlarm,
    /// The names that a discount has kept out in this period, if the policy wants them tagged NoCache.
    declined: Option<FxHashSet<NameHash>>,
}

impl Admission for Auto {
    fn gate(&self) -> Gate {
        if self.declined.is_some() { Gate::SCREEN_WHEN_FULL } else { Gate::OPEN }
    }

    fn set_tagging(&mut self, scope: TagScope) {
        self.declined = (scope == TagScope::Refused).then(FxHashSet::default);
    }

    fn discount(&mut self, accused: &[FaceId], most: f32) {
        self.filter.shares.set_accused(accused, most);
    }

    fn on_request(&mut self, request: &Request<'_>) {
        let heard = self.filter.on_request(request);
        self.alarm.on_request(request, &heard, &self.filter.shares);
        if let Some(declined) = self.declined.as_mut().filter(|declined| declined.len() < MAX_DECLINED)
            && heard.outcome == Outcome::Denied
        {
            declined.insert(request.name);
        }
    }

    fn end_period(&mut self, end: PeriodEnd) -> Option<Verdicts> {
        let declined = self.declined.iter_mut().flat_map(FxHashSet::drain);
        let suspects = declined.filter(|&name| self.filter.would_lose(name)).map(|name| (name, Chance::NONE)).collect();
        Some(Verdicts { suspects, attack: self.alarm.end_period(end), ..Verdicts::default() })
    }

    fn reputation(&self, face: FaceId, interface: u32) -> Option<f64> {
        self.share_of(face, interface).map(|share| share.discount.into())
    }

    fn share_of(&self, face: FaceId, interface: u32) -> Option<Share> {
        self.filter.share_of(face, interface)
    }

    fn sponsor_of(&self, name: NameHash, slot: Option<SlotId>) -> Option<Share> {
        self.filter.sponsor_of(name, slot)
    }

    fn filter(&mut self) -> Option<&mut dyn AdmissionFilter> {
        Some(&mut self.filter)
    }
}
