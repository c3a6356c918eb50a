"""The configuration's keys and their defaults. A whole configuration can be this short:

inbox: incoming
library: library
products: products
state: state
metrics: {port: 9464}
kafka: {bootstrap_servers: localhost:9092}   # leave out for the embedded bus
"""

import os
import tempfile
import unicodedata
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from kustream.core.attenuation import Coefficients
from kustream.core.errors import ConfigError
from kustream.core.matching.matches import DEFAULT_TOLERANCE, MatchSettings, split_tiers
from kustream.sources.connect import as_folder_or_bucket, as_location, open_source
from kustream.sources.download import MAX_BYTES
from kustream.sources.selection import parse_version
from kustream.sources.times import parse_time
from kustream.system.files import is_address
from kustream.system.isolation import DEFAULT_TIMEOUT_SECONDS


def _relative_to_config(path: Path, info: ValidationInfo) -> Path:
    return Path(os.path.abspath(Path((info.context or {}).get("folder", ".")) / os.path.expanduser(path)))


def _path_text(value: Any) -> Any:
    if value == "" or "\0" in str(value):
        raise ValueError("must name a folder")
    if not isinstance(value, str):
        return str(value) if type(value) is int else value  # YAML reads a folder called 2024 as a number.
    try:
        os.fsencode(value)
    except UnicodeEncodeError:
        return os.fsdecode(value.encode())  # In an ASCII locale, the names on disk are still UTF-8.
    return value


def _local(value: Any) -> Any:
    if is_address(value):
        raise ValueError("must name a local folder; only `source`, `roots`, `library` and `products` take an address")
    return _path_text(value)


def _location(value: Any, info: ValidationInfo) -> Path | str:
    try:
        if not isinstance(value := _path_text(value), str | Path):
            raise ValueError("must name a folder or an address")
        if not is_address(value):
            return _relative_to_config(Path(value), info)
        address = str((as_folder_or_bucket if info.field_name in ("library", "products") else as_location)(value))
        if not address.startswith("s3://"):  # Opening S3 needs an extra, which this command may not use.
            open_source(address)
        return address
    except ConfigError as error:
        raise ValueError(str(error)) from None


def _parsed(parse: Callable[[str], Any]) -> BeforeValidator:
    def validate(value: Any) -> Any:
        try:
            return parse(str(value))
        except ConfigError as error:
            raise ValueError(str(error)) from None

    return BeforeValidator(validate)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _keyword(value: Any) -> Any:
    """In any letter case or width."""
    return unicodedata.normalize("NFKC", value).strip().lower() if isinstance(value, str) else value


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):  # YAML reads `yes` and `off` as booleans, which would pass for 1 and 0.
        raise ValueError("must be a number")
    return value


_ANY_CASE = BeforeValidator(_keyword)
Folder = Annotated[Path, BeforeValidator(_local), AfterValidator(_relative_to_config)]
Location = Annotated[Path | str, PlainValidator(_location)]
"""A folder, or an address as text."""
Positive = Annotated[float, BeforeValidator(_refuse_boolean), Field(gt=0, le=1e6)]
Count = Annotated[int, BeforeValidator(_refuse_boolean), Field(ge=1, le=10_000)]
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,99}$")]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)


class MatchingSection(Section):
    tiers: tuple[Literal["envelope", "nearest"], ...] = Field(default=("envelope", "nearest"), min_length=1)
    tolerance: float = Field(default=DEFAULT_TOLERANCE, gt=0, lt=1)
    constraint: Annotated[Literal["auto", "matched", "best"], _ANY_CASE] = "auto"
    beam_filling: bool = True

    @field_validator("tiers", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        tiers = split_tiers(value) if isinstance(value, str) else value
        return [_keyword(tier) for tier in tiers] if isinstance(tiers, list | tuple) else tiers

    @property
    def settings(self) -> MatchSettings:
        return MatchSettings(self.tiers, self.tolerance, self.constraint, self.beam_filling)


class LawSection(Section):
    alpha: list[Annotated[float, Field(gt=0, lt=0.1)]] = Field(min_length=5, max_length=5)
    beta: float = Field(ge=0.3, le=1.5)


class CoefficientsSection(Section):
    stratiform: LawSection | None = None
    convective: LawSection | None = None
    other: LawSection | None = None


class MetricsSection(Section):
    enabled: bool = True
    host: str = "127.0.0.1"
    port: Annotated[int, BeforeValidator(_refuse_boolean)] = Field(default=9464, ge=0, le=65535)


class KafkaSection(Section):
    bootstrap_servers: Annotated[list[str], BeforeValidator(_listed)] = Field(min_length=1)
    partitions: Count = 6
    replication_factor: Count | None = None
    client: dict[str, Any] = Field(default_factory=dict, repr=False)

    @field_validator("client")
    @classmethod
    def _resolve_files(cls, client: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        for key, value in client.items():
            if key.startswith("ssl_") and key.endswith("file") and isinstance(value, str):
                client[key] = str(_relative_to_config(Path(value), info))
            elif isinstance(value, dict) and isinstance(value.get("file"), str):
                client[key] = value | {"file": _relative_to_config(Path(value["file"]), info)}
        return client


class EmbeddedSection(Section):
    retention_hours: Positive = 168
    retention_gb: Positive = 10


class WatchSection(Section):
    settle_seconds: Positive = 0.2
    stall_seconds: Positive = 300
    rescan_seconds: Positive = 5
    poll_seconds: Positive = 30
    since: Annotated[datetime, _parsed(parse_time)] | None = None
    product_version: Annotated[str, _parsed(parse_version)] | None = None


class DownloadsSection(Section):
    folder: Folder | None = None
    max_gb: Positive = MAX_BYTES / 1e9


class WorkSection(Section):
    timeout_seconds: Positive = DEFAULT_TIMEOUT_SECONDS
    read_retry_seconds: Positive = 30


class LimitSection(Section):
    """What is older than `days` is deleted, and then the oldest until the rest fits in `gb`."""

    days: Positive | None = None
    gb: Positive | None = None


class DownloadsLimitSection(LimitSection):
    days: Positive | None = 7


class StateLimitSection(LimitSection):
    days: Positive | None = 730
    gb: Positive | None = 2


class RetentionSection(Section):
    products: LimitSection = LimitSection()
    downloads: DownloadsLimitSection = DownloadsLimitSection()
    state: StateLimitSection = StateLimitSection()


class CheckSection(Section):
    stale_hours: Positive = 2
    backlog_minutes: Positive = 30
    gap_minutes: Positive = 10


class LogSection(Section):
    format: Annotated[Literal["text", "json"], _ANY_CASE] = "text"
    level: Annotated[Literal["debug", "info", "warning", "error"], _ANY_CASE] = "info"


class Config(Section):
    """Each command asks with `need` for the folders that it uses, so a machine's file may leave out the rest."""

    inbox: Folder | None = None
    source: Location | None = None
    library: Location | None = None
    products: Location | None = None
    state: Folder | None = None
    roots: Annotated[list[Location] | None, BeforeValidator(_listed)] = None
    topic_prefix: Name = "ku"
    group: Name = "kustream"
    matching: MatchingSection = MatchingSection()
    coefficients: CoefficientsSection | None = None
    metrics: MetricsSection = MetricsSection()
    kafka: KafkaSection | None = None
    embedded: EmbeddedSection = EmbeddedSection()
    watch: WatchSection = WatchSection()
    work: WorkSection = WorkSection()
    downloads: DownloadsSection = DownloadsSection()
    retention: RetentionSection = RetentionSection()
    check: CheckSection = CheckSection()
    log: LogSection = LogSection()

    @property
    def laws(self) -> Coefficients | None:
        return Coefficients.from_dict(self.coefficients.model_dump(exclude_none=True)) if self.coefficients else None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        """A folder as the `source` is the inbox."""
        if self.source and self.inbox:
            raise ValueError("give `source` or `inbox`, not both")
        if isinstance(self.source, Path):
            self.__dict__.update(inbox=self.source, source=None)
        return self

    @property
    def download_folder(self) -> Path:
        return self.downloads.folder or (self.state / "downloads" if self.state else Path(tempfile.gettempdir()))

    @property
    def cache_folder(self) -> Path | None:
        """For the copy of a library that is in a bucket. None leaves it to the user's cache."""
        return self.download_folder if self.downloads.folder or self.state else None

    def need(self, key: Literal["inbox", "state"]) -> Path:
        return Path(self.need_location(key))

    def need_location(self, key: Literal["inbox", "state", "library", "products"]) -> Path | str:
        location: Path | str | None = getattr(self, key)
        if location is None:
            other = " (or `source`)" if key == "inbox" else ""
            raise ConfigError(f"the configuration lacks the key `{key}`{other}, which this command needs")
        return location
