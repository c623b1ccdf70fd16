"""Up to format 3, a random field was a plain truncation, and lacked its finer modes' variance."""

from nippas_torch._base.errors import StorageError
from nippas_torch._spaces.domain import Domain
from nippas_torch._spaces.notation import same_mark
from nippas_torch._spaces.product import Independent
from nippas_torch._spaces.space import Space, domain_of


def keep_plain_fields(space: Space, stored: Domain) -> None:
    """Turn the space's fields into those that a stored study began with.

    The model reads the fields through the user's own objects, so these are changed in place.
    """
    for name, field in domain_of(space).fields.items():
        known = stored.notation.fields.get(name)
        if known is None or "is_rescaled" in known:
            continue
        plain = field._plain()
        if not same_mark(plain._mark, known["mark"]):
            continue
        has_same_inputs = plain.count == domain_of(space).notation.fields[name]["count"]
        if not (has_same_inputs or type(space) is Independent):
            raise StorageError(
                f"the study began with a plain truncation of the random field {name!r}; give that "
                "field rescale=False to go on, or start a new study"
            )
        vars(field).update(vars(plain))
        if isinstance(space, Independent) and not has_same_inputs:
            vars(space).update(vars(Independent(space._given)))
        # The study keeps the earlier form of this entry, and so is recognised the next time too.
        special = domain_of(space).notation.fields[name]
        special.clear()
        special.update(known)
