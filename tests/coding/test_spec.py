import pytest
from hypothesis import given
from hypothesis import strategies as st

from sncpeer.coding.spec import DEFAULT_CODE, parse_code
from sncpeer.errors import UsageError
from tests.coding.packets import codes


@given(codes())
def test_every_code_starts_with_its_blocks_and_is_named_by_its_spec(code):
    classes = [members.tolist() for members in code.classes]
    assert [i for members in classes[: code.blocks] for i in members] == list(range(code.k))
    assert all(members == sorted(set(members)) for members in classes)
    assert sum(code.p) == pytest.approx(1)
    again = parse_code.__wrapped__(code.spec)
    assert again == code and hash(again) == hash(code)
    assert [members.tolist() for members in again.classes] == classes


@pytest.mark.parametrize(
    ("spec", "canonical"),
    [
        (" chunked: d=4, k=08 + bridge:size=3", "chunked:k=8,d=4+bridge:size=3,count=1"),
        ("diagonal:k=4096,d=32,L=207", "diagonal:k=4096,d=32,L=207,theta=47"),
        ("diagonal:k=15,d=3,L=11,theta=2/3/1/4", "diagonal:k=15,d=3,L=11,theta=0/1/4"),
        ("dense:k=4+bridge:size=2,weight=0.50", "dense:k=4+bridge:size=2,count=1,weight=0.5"),
    ],
)
def test_the_canonical_spec_spells_out_every_choice(spec, canonical):
    assert parse_code(spec).spec == parse_code(canonical).spec == canonical


def test_weights_set_p():
    assert parse_code("chunked:k=8,d=4+bridge:size=4,weight=2").p == (0.25, 0.25, 0.5)


def test_the_default_code_overlaps_and_cannot_be_changed():
    code = parse_code(DEFAULT_CODE)
    assert sum(code.sizes) > code.k
    with pytest.raises(ValueError, match="read-only"):
        code.classes[0][0] = 1


@pytest.mark.parametrize(
    ("spec", "reason"),
    [
        ("", "not a family"),
        ("raptor:k=4", "choose from dense"),
        ("chunked:k=8", "d is missing"),
        ("chunked:k=8,d=3", "divides k"),
        ("chunked:k=8,d=0", "whole number"),
        ("chunked:k=8,d=-2", "whole number"),
        ("chunked:k=8,d=2,d=4", "twice"),
        ("chunked:k=8,d=2,\x1b\n=1", "has no"),
        ("diagonal:k=64,d=8,L=7", "do not cover"),
        ("random-layer:k=64,d=8,L=7", "do not cover"),
        ("diagonal:k=16,d=8,L=5", "lower it to 4"),
        ("diagonal:k=64,d=8,L=17,theta=0/1", "an angle for each"),
        ("bridge:size=4", "code before"),
        ("dense:k=4+dense:k=4", "only bridge"),
        ("dense:k=4+bridge:size=5", "bridge's size"),
        ("dense:k=4+bridge:size=2,weight=nan", "weight"),
        ("dense:k=4+bridge:size=2,weight=0.0", "weight"),
        ("dense:k=999999999", "k is"),
        ("grid:rows=999999999,columns=999999999", "k is"),
        ("dense:k=8192", "class's size"),
        ("chunked:k=8192,d=1", "number of classes"),
        ("dense:k=4+bridge:size=1,count=999999999", "number of classes"),
        ("random-layer:k=64,d=8,L=99", "sum of the class sizes"),
        ("dense:k=64" + "+bridge:size=1" * 30, "with its defaults"),
        ("dense:k=" + "1" * 600, "characters"),
    ],
)
def test_bad_specs_are_refused_in_one_line_with_the_reason(spec, reason):
    with pytest.raises(UsageError, match=reason) as refusal:
        parse_code(spec)
    assert str(refusal.value).isprintable()


@given(codes(), st.integers(0, 60), st.integers(0, 2), st.text("019:,=+/.-kdL\n", max_size=2))
def test_a_damaged_spec_is_refused_or_is_a_code(code, at, cut, insert):
    try:
        damaged = parse_code(code.spec[:at] + insert + code.spec[at + cut :])
    except UsageError as error:
        assert str(error).isprintable()
    else:
        assert all(damaged.classes_of)
