"""A store that gains EM models or numbers of events, and one that an earlier release began.

All the fits of a row share a chunk, so more of them need a new layout. The store is copied into it, and the copy
then takes its place by two renames. `settle` mends whatever a kill has cut short.
"""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from siren_dist.io.store import blocks, chunks
from siren_dist.io.store.blocks import Layout
from siren_dist.io.store.merging import on_grid
from siren_dist.io.store.root import set_aside
from siren_dist.io.store.schema import CHECKSUM, FIRST_RELEASE, RELEASE, STATUS, Row, Static
from siren_dist.io.store.store import Store


def _grown_copy(path: Path) -> Path:
    return path.with_name(f".{path.name}.grown")


def settle(path: Path) -> None:
    """Finish or undo what a killed run was doing to a store. The caller holds its lock."""
    if set_aside(path).exists() and not path.exists():
        set_aside(path).rename(path)
    copy = _grown_copy(path)
    for leftover in (set_aside(path), copy, copy.with_name(f".{copy.name}.partial")):
        shutil.rmtree(leftover, ignore_errors=True)
    blocks.finish_commits(path)


def joined(stored: Layout, asked: Layout) -> Layout | None:
    """An empty layout with room for both, or None if `stored` has that. New models go last, and sizes ascend."""
    labels = {name: list(dict.fromkeys([*own, *asked.labels.get(name, ())])) for name, own in stored.labels.items()}
    labels |= {name: sorted(own) for name, own in labels.items() if name != "em_model"}
    sizes = {name: max(size, asked.sizes.get(name, 0)) for name, size in stored.sizes.items()}
    sizes |= {name: len(own) for name, own in labels.items()}
    if sizes == stored.sizes:
        return None
    return replace(asked, block=min(stored.block, asked.block), sizes=sizes, labels=labels)


def releases_of(row: Row, release: str) -> Row:
    """The group `progress` of a row whose fits were all made by `release`."""
    progress = {"release": ((), release)}
    dimensions, status = row.get("summary", {}).get("status", ((), ""))
    fits = {"fit_release": (dimensions, np.where(np.asarray(status) == "", "", release))} if dimensions else {}
    return {"progress": {**progress, **fits}}


def copy_rows(source: Store, target: Store) -> None:
    """Every whole row of `source` that `target` has a place for. The fits of `target` include those of `source`."""
    old, new = source.layout, target.layout
    target.described = dict(source.described)
    for block in range(min(len(source.blocks), -(-target.rows // old.block))):
        whole, values = blocks.read_block(old, block, old.columns.keys() - {CHECKSUM})
        rows: dict[int, dict[int, Row]] = {}  # by their new block
        for index in np.flatnonzero(whole).tolist():
            if (number := block * old.block + index) < target.rows:
                row = on_grid([(blocks.as_row(old, values, index), old.labels)], new.labels)
                rows.setdefault(number // new.block, {})[number] = releases_of(row, FIRST_RELEASE) | row
        for new_block, some in rows.items():
            target.write_rows(new_block, some)


def _copy_all(source: Store, with_static: bool, target: Store) -> None:
    """Groups that a user has added come along too."""
    made = {name.split("/")[0] for name in (*source.layout.columns, *(() if with_static else source.static))}
    for entry in source.layout.path.iterdir():
        if entry.name not in (*made, "zarr.json") and entry.suffix != ".partial":
            for file in filter(Path.is_file, [entry, *entry.rglob("*")]):
                chunks.write_atomically(target.layout.path / file.relative_to(source.layout.path), file.read_bytes())
    copy_rows(source, target)


def grow(store: Store, layout: Layout, static: Static | None) -> Store:
    """The store in a layout from `joined`. With None, its static groups stay."""
    path = store.layout.path
    copy = Store(replace(layout, path=_grown_copy(path)), store.rows, store.meanings)
    copy.attributes, copy.static = store.attributes, dict(store.static) if static is None else {}
    copy.create(static, partial(_copy_all, store, static is None))
    path.rename(set_aside(path))
    copy.layout.path.rename(path)
    chunks.sync_folders([path.parent])
    shutil.rmtree(set_aside(path))
    return Store(replace(layout, path=path), store.rows, store.meanings)


def record_first_release(store: Store) -> None:
    """Release 0.1.0 did not put its name on its rows. That is done before another release adds any."""
    for block in store.blocks:
        layout = store.layout
        if RELEASE in layout.columns and layout.file(RELEASE, layout.columns[RELEASE], block).exists():
            continue
        whole, values = blocks.read_block(layout, block, [STATUS])
        indices = np.flatnonzero(whole).tolist()
        if rows := {index: releases_of(blocks.as_row(layout, values, index), FIRST_RELEASE) for index in indices}:
            store.write_rows(block, rows)
