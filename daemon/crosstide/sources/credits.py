"""The credit that each provider's licence asks for."""

from crosstide.config.series import ProviderName

CREDITS: dict[ProviderName, str] = {
    "entsoe": "Source: ENTSO-E Transparency Platform",
    "energy_charts": (
        "Prices from Energy-Charts (Fraunhofer ISE) and Bundesnetzagentur | SMARD.de, CC BY 4.0"
    ),
    "neso": "Supported by National Energy SO Open Data",
    "lccc": (
        "Low Carbon Contracts Company. Contains public sector information licensed under the "
        "Open Government Licence v3.0"
    ),
    "ecb": "Source: European Central Bank",
    "elia": "Source: Elia Open Data",
    "elexon": "Contains BMRS data © Elexon Limited copyright and database right",
    "nordpool": "Source: Nord Pool, under your own subscription",
}
