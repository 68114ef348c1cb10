"""Data frames of other libraries, such as polars and Arrow, as pandas frames."""

import narwhals as nw
import numpy as np
import pandas as pd


def _converted(column: nw.Series) -> pd.Series:
    """Convert a column through NumPy, since the libraries' own ways need pyarrow."""
    dtype = column.dtype
    if isinstance(dtype, nw.Enum):
        labels = column.cast(nw.String).to_numpy()
        return pd.Series(pd.Categorical(labels, dtype.categories, ordered=True))
    if dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_decimal():
        column = column.cast(nw.Float64)
    elif isinstance(dtype, nw.Categorical):
        column = column.cast(nw.String)
    elif (dtype.is_integer() or isinstance(dtype, nw.Boolean)) and column.null_count():
        values = np.full(len(column), None)  # floats would round large identifiers
        values[~column.is_null().to_numpy()] = column.drop_nulls().to_numpy()
        return pd.Series(values)
    converted = pd.Series(column.to_numpy())
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return converted.dt.tz_localize(None).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return converted


def as_pandas(data: object) -> pd.DataFrame:
    """Return any data frame that narwhals knows as one of pandas. A lazy one is collected."""
    if isinstance(data, pd.DataFrame):
        return data
    frame = nw.from_native(data, pass_through=True)  # type: ignore[call-overload]
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(
            f"data must be a pandas or polars DataFrame, or an Arrow table; got "
            f"{type(data).__name__}."
        )
    return pd.DataFrame({column.name: _converted(column) for column in frame.iter_columns()})
