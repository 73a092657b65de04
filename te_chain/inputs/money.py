"""The names and symbols of currencies and their hundredths."""

_CODES = """AED ARS AUD BAM BDT BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP GEL GHS HKD HRK HUF IDR ILS
INR ISK JPY KES KRW KZT LKR MAD MDL MKD MXN MYR NGN NOK NPR NZD PEN PHP PKR PLN RON RSD RUB SAR SEK SGD THB
TRY TWD TZS UAH UGX USD VND ZAR DAI USDC USDT EURC"""
_NAMES = {
    "EUR": "€ euro euros",
    "GBP": "£ pound pounds",
    "INR": "₹ rs",
    "CZK": "kč kc",
    "PLN": "zł zl",
    "HUF": "ft forint",
    "RON": "lei",
    "BGN": "лв",
    "UAH": "грн ₴",
    "RUB": "руб ₽",  # noqa: RUF001
    "TRY": "₺ tl",
    "KRW": "₩",
    "ILS": "₪",
    "THB": "฿",
    "CHF": "fr sfr",
    "CNY": "rmb yuan",
    "$": "$ dollar dollars",
    "¥": "¥",
    "kr": "kr kroner kronor",
}
# These symbols each stand for several currencies.
_FAMILIES = {
    "$": "USD AUD CAD NZD SGD HKD TWD MXN ARS CLP COP BRL USDC USDT DAI",
    "¥": "JPY CNY",
    "kr": "SEK NOK DKK ISK",
}
_HUNDREDTHS = {
    None: "c ct cts cent cents ¢ snt sentti senttiä senti centime centimes cént céntimos centavos",
    "EUR": "eurocent eurocents",
    "GBP": "p pence",
    "CHF": "rp rappen",
    "kr": "ore øre öre",
    "INR": "paise",
    "PLN": "gr grosz groszy",
    "CZK": "hal haléř haléřů",
}

CURRENCIES = {code.lower(): code for code in _CODES.split()} | {
    name: code for code, names in _NAMES.items() for name in names.split()
}
HUNDREDTHS = {name: code for code, names in _HUNDREDTHS.items() for name in names.split()}


def same_currency(one: str | None, other: str | None) -> bool:
    """Tests whether two codes or symbols could be the same money. None could be any."""
    if one is None or other is None or one == other:
        return True
    return other in _FAMILIES.get(one, "").split() or one in _FAMILIES.get(other, "").split()
