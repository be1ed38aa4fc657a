"""Times that have a zone, as the clock on the wall showed them."""

import pandas as pd

from bayescred.errors import DataWarning, warn

_HOUR = pd.Timedelta(hours=1)
_WORDS_FOR_UTC = r".*\d ?(?:z|utc|[+-]00(?::?00)?)"


def wall_clock(moments: pd.Series, name: str) -> pd.Series:
    """Without their zone. A shift to another zone could move a row into another period."""
    clock = moments.dt.tz_localize(None)
    in_utc = moments.dt.tz is not None and clock.equals(moments.dt.tz_convert(None))
    return local_midnights(clock, name) if in_utc else clock


def written_in_utc(texts: pd.Series) -> bool:
    return bool(texts.str.fullmatch(_WORDS_FOR_UTC).all())


def local_midnights(utc: pd.Series, name: str) -> pd.Series:
    """A database that stores UTC shows a European midnight an hour or two early."""
    day = utc.dt.normalize()
    time = utc - day
    early = time.isin([22 * _HOUR, 23 * _HOUR])
    # Among true times of day, a few fall on those hours by chance.
    if 2 * (early | (time == 0 * _HOUR)).sum() >= utc.count():
        return utc.mask(early, day + 24 * _HOUR)
    # Summer and winter give two times. 22:59:59 is the end of a day, and 12:00 is noon.
    times = pd.Series(time.dropna().unique())
    eastern = times.between(13 * _HOUR, 21 * _HOUR) & (times.dt.seconds % 900 == 0)
    if eastern.all() and times.max() - times.min() <= _HOUR and day.nunique() > 1:
        warn(
            f"Column {name!r} is in UTC, at times such as {utc.dropna().iloc[0]:%H:%M} that look "
            "like midnight further east. If so, each date is a day early: convert the column to "
            "its own zone, as with .dt.tz_convert('Asia/Tokyo').",
            DataWarning,
        )
    return utc
