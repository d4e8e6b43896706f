"""From a table or an image of networks to the network of each node or parcel."""

from collections import Counter
from dataclasses import dataclass
from typing import Annotated, TypeAlias

import numpy as np
import pandas as pd

from cwas_dask.arguments.options import Flag
from cwas_dask.errors import InputError, counted, listing, warn
from cwas_dask.io.images.atlas import Atlas, read_atlas
from cwas_dask.io.images.node_maps import locations
from cwas_dask.io.images.runs import split_format
from cwas_dask.io.storage.location import Location, Pathlike
from cwas_dask.io.tabular.ids import natural
from cwas_dask.io.tabular.region_join import Regions
from cwas_dask.io.tabular.region_lists import read_groups
from cwas_dask.provenance import NetworksRecord
from cwas_dask.space.parcels import Parcels
from cwas_dask.space.space import Space

NetworkSource: TypeAlias = Atlas | pd.DataFrame
_NETWORKS = Flag("FILE [RIGHT]", "Test whole networks too: an image of labels, or a table of regions.", list[str])


def _commonest(names: np.ndarray) -> str:
    """Return the commonest name that is not blank, or a blank if there is none."""
    votes: Counter[str] = Counter(name for name in names if name)
    if not votes:
        return ""
    name, _ = votes.most_common(1)[0]
    return name


@dataclass(frozen=True, eq=False)
class NetworkChoice:
    """The options that say which network each node or parcel belongs to."""

    networks: Annotated[NetworkSource | None, _NETWORKS] = None
    network_column: Annotated[str | None, Flag("NAME", "In that table.  [default: network]")] = None
    network_labels: Annotated[Pathlike | None, Flag("FILE", "That image's numbers and names.", str)] = None

    def __post_init__(self) -> None:
        if self.networks is None and (self.network_column or self.network_labels):
            raise InputError("--network-column and --network-labels describe a file. Give it with --networks.")

    @property
    def _files(self) -> list[Location]:
        return [] if isinstance(self.networks, pd.DataFrame) else locations(self.networks)

    @property
    def _name(self) -> str:
        return listing(self._files) or "the table of networks"

    @property
    def _is_image(self) -> bool:
        return any(split_format(file.name)[1] in ("nifti", "cifti", "gifti", "mgz") for file in self._files)

    def groups(
        self, space: Space, parcels: Parcels | None, regions: Regions | None, option: str = "--network-column"
    ) -> tuple[list[str], str]:
        """Name the network of each node, or of each of the `parcels`, with a blank for none.

        From an image, a parcel gets the label that most of its labelled nodes have. A table is joined to `regions`,
        which voxels and vertices lack; the second value returned says how. `option` is the flag that names its column.
        """
        if self._is_image and self.network_column:
            warn(f"{self._name}: this is an image, so the column {self.network_column!r} is not used. Leave it out.")
        if not self._is_image and self.network_labels:
            warn(f"{self._name}: this is a table, so the labels in {self.network_labels} are not used. Leave them out.")
        if self._is_image:
            if space.kind == "regions":
                raise InputError(f"{self._name}: these nodes are regions. Give a table of each region's network.")
            atlas = read_atlas(space, self._files, Location.of(self.network_labels) if self.network_labels else None)
            names = atlas.node_names()
            if parcels is None:
                return list(names), atlas.joined_by
            return [_commonest(names[parcels.labels == parcel]) for parcel in range(len(parcels))], atlas.joined_by
        if regions is None:
            raise InputError(f"{self._name}: these nodes are voxels or vertices. Give an image of the networks.")
        table = self.networks if isinstance(self.networks, pd.DataFrame) else self._only_file()
        return read_groups(table, regions, self.network_column, option)

    def _only_file(self) -> str:
        if len(self._files) != 1:
            raise InputError(f"{counted(len(self._files), 'file')} were given for one table of networks. Give one.")
        return self._files[0].url

    def choose(
        self, space: Space, parcels: Parcels | None, regions: Regions | None
    ) -> tuple[Parcels, NetworksRecord, str]:
        """Return the networks as groups of nodes or `parcels`, a record for provenance, and how a table was joined."""
        misplaced_option = self.network_column if self._is_image else self.network_labels
        if misplaced_option:
            raise InputError(f"{self._name}: --network-column goes with a table, and --network-labels with an image.")
        groups, joined_by = self.groups(space, parcels, regions)
        unit = "node" if parcels is None else "parcel"
        names = sorted(set(groups) - {""}, key=natural)
        if not names:
            raise InputError(f"{self._name}: no {unit} lies in any of its networks. Check that it fits the cohort.")
        labels = pd.Index(names).get_indexer(pd.Index(groups)).astype(np.int32)
        outside = np.flatnonzero(labels < 0).tolist()
        if outside:
            known = space.coords.get("region") if parcels is None else parcels.names
            which = "" if known is None else f": {listing(known[position] for position in outside)}"
            warn(f"{self._name}: the tests of networks leave out {counted(len(outside), unit)} in no network{which}.")
        record: NetworksRecord = {"source": self._name, "unit": unit, "outside": len(outside)}
        return Parcels(labels, tuple(names)), record, joined_by
