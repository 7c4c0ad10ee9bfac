"""A site and its connection, from docs/explanation/site.md. It shares no code with the daemon."""

from typing import NamedTuple

# The load that is planned on until the real one is published.
STAND_IN_LOAD_MW = 3.0
# The local hours in which the import fee is doubled.
PEAK_HOURS = (8, 9, 17, 18, 19)


class Connection(NamedTuple):
    """The site in one hour. A flow is positive when the site exports."""

    load_mw: float
    generation_mw: float
    must_run_mw: float
    import_mw: float
    export_mw: float
    import_fee_eur_per_mwh: float
    export_fee_eur_per_mwh: float

    @property
    def room_mw(self):
        """What the battery may charge and discharge. Below zero, it must go the other way."""
        return (
            self.import_mw + self.generation_mw - self.load_mw,
            self.export_mw + self.load_mw - self.must_run_mw,
        )

    def flow_mw(self, power_mw, asked_mw):
        """The flow when this much generation is asked for, which may not all be there."""
        return power_mw + min(max(asked_mw, self.must_run_mw), self.generation_mw) - self.load_mw

    def excess_mw(self, flow_mw):
        return max(flow_mw - self.export_mw, -flow_mw - self.import_mw, 0.0)

    def free_range_mw(self, blocked_charge_mw=0.0, blocked_discharge_mw=0.0):
        """The least and the most flow that leave room for blocked power. Discharging goes first."""
        most_mw = max(self.export_mw - blocked_discharge_mw, -self.import_mw)
        return min(blocked_charge_mw - self.import_mw, most_mw), most_mw

    def cash_eur_per_h(self, power_mw, flow_mw, price_eur_per_mwh):
        """What the site's own energy earns at home, less the fees on the whole flow."""
        fee = self.export_fee_eur_per_mwh if flow_mw > 0 else self.import_fee_eur_per_mwh
        return (flow_mw - power_mw) * price_eur_per_mwh - fee * abs(flow_mw)

    def best_flow_mw(self, power_mw, price_eur_per_mwh, range_mw):
        """The flow that earns the most, within this range or as near to it as curtailing gets."""
        tried_mw = (range_mw[1], min(max(0.0, range_mw[0]), range_mw[1]), range_mw[0])
        flows_mw = (self.flow_mw(power_mw, each - power_mw + self.load_mw) for each in tried_mw)
        return max(flows_mw, key=lambda mw: self.cash_eur_per_h(power_mw, mw, price_eur_per_mwh))

    def added_eur_per_h(self, power_mw, flow_mw, price_eur_per_mwh):
        """How much more the site's own energy and fees come to than they would with no battery."""
        alone_mw = self.best_flow_mw(0.0, price_eur_per_mwh, self.free_range_mw())
        alone_eur = self.cash_eur_per_h(0.0, alone_mw, price_eur_per_mwh)
        return self.cash_eur_per_h(power_mw, flow_mw, price_eur_per_mwh) - alone_eur


class Site(NamedTuple):
    """The `[site]` table. Its load and generation are among the world's series."""

    import_mw: float = 60.0
    export_mw: float = 60.0
    # The local hours of each day in which other limits hold, and those limits.
    tight_hours: tuple[int, ...] = ()
    tight_import_mw: float = 0.0
    tight_export_mw: float = 60.0
    import_fee_eur_per_mwh: float = 0.0
    export_fee_eur_per_mwh: float = 0.0
    is_curtailable: bool = True

    def table(self, markets):
        def by_window(hours, inside, outside):
            return [{"value": inside, "hours": list(hours)}, outside] if hours else outside

        fee, unit = self.import_fee_eur_per_mwh, {"unit": "MW"}
        return {
            "load": [markets.spec("load") | unit, STAND_IN_LOAD_MW],
            "generation": markets.spec("generation") | unit,
            "curtailable": self.is_curtailable,
            "import_limit_mw": by_window(self.tight_hours, self.tight_import_mw, self.import_mw),
            "export_limit_mw": by_window(self.tight_hours, self.tight_export_mw, self.export_mw),
            "import_fee_eur_per_mwh": by_window(PEAK_HOURS, 2 * fee, fee),
            "export_fee_eur_per_mwh": self.export_fee_eur_per_mwh,
        }

    def connection(self, local_hour, load_mw, generation_mw):
        is_tight = local_hour in self.tight_hours
        return Connection(
            load_mw,
            generation_mw,
            0.0 if self.is_curtailable else generation_mw,
            self.tight_import_mw if is_tight else self.import_mw,
            self.tight_export_mw if is_tight else self.export_mw,
            self.import_fee_eur_per_mwh * (2 if local_hour in PEAK_HOURS else 1),
            self.export_fee_eur_per_mwh,
        )
