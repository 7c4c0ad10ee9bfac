"""One hourly market, day by day, in another library. `solver_speed.py` runs this.

It runs in that library's own environment: `python peer.py NAME`, with the case as JSON on
standard input. The last line printed holds the revenue, and the CPU seconds after imports.
"""

import json
import logging
import os
import sys
import warnings
from types import SimpleNamespace


def energypylinear_day(battery, prices, soc_mwh):
    """It has one efficiency, taken on charging, so its charge is what could be delivered.

    It needs an end state. With no negative prices, empty is the best one.
    """
    import energypylinear as epl

    result = epl.Battery(
        power_mw=battery.charge_mw,
        discharge_power_mw=battery.discharge_mw,
        capacity_mwh=battery.usable_mwh * battery.cells_to_meter,
        efficiency_pct=battery.meter_to_cells * battery.cells_to_meter,
        initial_charge_mwh=soc_mwh * battery.cells_to_meter,
        final_charge_mwh=0.0,
        electricity_prices=prices,
    ).optimize(verbose=5)
    steps = result.results
    sold_mwh = steps["site-export_power_mwh"] - steps["site-import_power_mwh"]
    return float(sold_mwh @ prices), 0.0


def pypsa_day(battery, prices, soc_mwh):
    """A storage unit beside a generator that buys or sells at the price. This is an LP."""
    import pypsa

    network = pypsa.Network()
    network.set_snapshots(range(len(prices)))
    network.add("Bus", "bus")
    network.add("Generator", "market", bus="bus", p_nom=1e4, p_min_pu=-1, marginal_cost=prices)
    network.add(
        "StorageUnit",
        "battery",
        bus="bus",
        p_nom=battery.discharge_mw,
        p_min_pu=-battery.charge_mw / battery.discharge_mw,
        max_hours=battery.usable_mwh / battery.discharge_mw,
        efficiency_store=battery.meter_to_cells,
        efficiency_dispatch=battery.cells_to_meter,
        state_of_charge_initial=soc_mwh,
    )
    network.optimize(solver_name="highs", solver_options={"threads": 1, "output_flag": False})
    end_soc_mwh = network.storage_units_t.state_of_charge["battery"].iloc[-1]
    return -float(network.objective), float(end_soc_mwh)


def cpu_s():
    """Including that of solvers run as child processes."""
    return sum(os.times()[:4])


def main():
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    plan_day = {"energypylinear": energypylinear_day, "pypsa": pypsa_day}[sys.argv[1]]
    case = json.load(sys.stdin)
    battery, soc_mwh, total_eur = SimpleNamespace(**case["battery"]), case["start_mwh"], 0.0
    plan_day(battery, case["days"][0], soc_mwh)  # Pays for the imports.
    began_s = cpu_s()
    for prices in case["days"]:
        revenue_eur, soc_mwh = plan_day(battery, prices, soc_mwh)
        total_eur += revenue_eur
    print("\n" + json.dumps([total_eur, cpu_s() - began_s]))


if __name__ == "__main__":
    main()
