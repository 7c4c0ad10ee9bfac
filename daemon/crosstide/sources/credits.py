"""The credit that each provider's licence asks for."""

from datetime import UTC, datetime

from crosstide.config.series import ProviderName

_YEAR = datetime.now(UTC).year

CREDITS: dict[ProviderName, str] = {
    "entsoe": "Source: ENTSO-E Transparency Platform",
    "energy_charts": (
        "Energy-Charts.info (Fraunhofer ISE) and Bundesnetzagentur | SMARD.de, CC BY 4.0"
    ),
    "neso": "Supported by National Energy SO Open Data",
    "lccc": (
        "Low Carbon Contracts Company. Contains public sector information licensed under the "
        "Open Government Licence v3.0"
    ),
    "ecb": "Source: European Central Bank",
    "elia": "Elia Transmission Belgium SA, Elia Open Data Licence (CC BY 4.0)",
    "elexon": f"Contains BMRS data © Elexon Limited copyright and database right {_YEAR}",
    "nordpool": "Source: Nord Pool, under your own subscription",
}
