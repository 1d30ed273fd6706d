"""Files in a code page, which they do not record."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayesjoint as bj
from bayesjoint.data.model_file import read_model_file

WORDS = {
    "German": ("cp1252", "männlich, weiblich, Größe, Württemberg, Thüringen"),
    "Portuguese": ("cp1252", "São Paulo, Paraná, Goiás, Maranhão, Ceará, Piauí"),
    "Italian": ("cp1252", "Forlì, Cantù, città, età, più"),
    "Norwegian": ("cp1252", "Tromsø, Bodø, Tønsberg, Gjøvik, Førde, Bærum"),
    "Polish": ("cp1250", "Łódź, Kraków, Gdańsk, Wrocław, Poznań, Białystok, Częstochowa"),
    "Czech": ("cp1250", "Plzeň, České Budějovice, Ústí, Havířov, Třebíč, Přerov"),
    "Ukrainian": ("cp1251", "Київ, Львів, Харків, Одеса, Дніпро"),
    "Greek": ("cp1253", "Αθήνα, Θεσσαλονίκη, Πάτρα, Ηράκλειο, Λάρισα"),
    "Turkish": ("cp1254", "İstanbul, İzmir, Şanlıurfa, Muğla, Diyarbakır, Eskişehir"),
    "Hebrew": ("cp1255", "ירושלים, חיפה, אשדוד, נתניה"),
    "Latvian": ("cp1257", "Rīga, Liepāja, Jēkabpils, Cēsis, Jūrmala, Rēzekne"),
    "Thai": ("cp874", "กรุงเทพ, เชียงใหม่, ภูเก็ต, ขอนแก่น"),
    "Korean": ("cp949", "서울특별시, 부산광역시, 대구, 인천, 경기도, 강원도"),
    "Taiwanese": ("cp950", "臺北市, 高雄市, 新北市, 臺中市, 桃園市, 花蓮縣"),
    "Macintosh": ("mac-roman", "marié, célibataire, divorcé, élevé"),
}
RUSSIAN = ["Самара", "Воронеж", "Пермь"]


def saved(folder, words, encoding, rows=60):
    table = pd.DataFrame({"x": np.arange(rows) / 8, "town": np.resize(words, rows)})
    table.to_csv(folder / "data.csv", index=False, encoding=encoding)
    return folder / "data.csv"


@pytest.mark.parametrize("language", WORDS)
def test_the_code_page_is_found_and_named(tmp_path, language):
    encoding, words = WORDS[language][0], WORDS[language][1].split(", ")
    path = saved(tmp_path, words, encoding)
    with pytest.warns(bj.DataWarning, match=f"which gives '{words[0]}'") as caught:
        assert bj.read_table(path)["town"].unique().tolist() == words
    named = str(caught[0].message).split("encoding='")[1].split("'")[0]
    assert bj.read_table(path, encoding=named)["town"].unique().tolist() == words


def test_words_that_come_late_in_a_long_file_count(tmp_path):
    with pytest.warns(bj.DataWarning, match="read as cp1251"):
        table = bj.read_table(saved(tmp_path, ["Omsk"] * 20_000 + RUSSIAN, "cp1251", rows=20_003))
    assert table["town"].tail(3).tolist() == RUSSIAN


@pytest.mark.parametrize(("encoding", "word"), [("cp1252", "Genève"), ("cp1251", "Да"), ("gbk", "农村")], ids=ascii)
def test_one_short_word_is_not_guessed_at_however_often_it_comes(tmp_path, encoding, word):
    with pytest.raises(bj.InputError, match="encoding="):
        bj.read_table(saved(tmp_path, [word, "other"], encoding))


def test_damaged_unicode_is_not_taken_for_a_code_page(tmp_path):
    path = saved(tmp_path, WORDS["German"][1].split(", "), "utf-8")
    path.write_bytes(path.read_bytes() + "9,Köln\n".encode("cp1252"))
    with pytest.raises(bj.InputError, match="not UTF-8 text: line 62"):
        bj.read_table(path)


def test_a_model_file_and_its_map_may_be_in_a_code_page(tmp_path):
    text = 'model = "JointBinary"\nformulas = "курение ~ возраст"\nneighbors = { town = "map.json" }'
    (tmp_path / "model.toml").write_bytes(text.encode("cp1251"))
    (tmp_path / "map.json").write_bytes('[["Самара", "Воронеж"]]'.encode("cp1251"))
    with pytest.warns(bj.DataWarning, match="read as cp1251"):
        arguments = read_model_file(tmp_path / "model.toml").arguments
    assert arguments == {"formulas": "курение ~ возраст", "neighbors": {"town": [RUSSIAN[:2]]}}


def old_stata(folder, words, encoding, version=114):
    """pandas writes these versions in Latin-1, which lets any bytes through."""
    written = [word.encode(encoding).decode("latin-1") for word in words]
    table = pd.DataFrame({"text": written, "coded": pd.Categorical(written, written)})
    table.to_stata(folder / "data.dta", write_index=False, version=version)
    return folder / "data.dta"


@pytest.mark.parametrize("version", [114, 117])
def test_old_stata_files_do_not_record_their_code_page(tmp_path, version):
    expected = {"text": RUSSIAN, "coded": RUSSIAN}
    path = old_stata(tmp_path, RUSSIAN, "cp1251", version)
    with pytest.warns(bj.DataWarning, match="read as cp1251"):
        assert bj.read_table(path).to_dict("list") == expected
    assert bj.read_table(path, encoding="cp1251").to_dict("list") == expected
    assert bj.read_table(old_stata(tmp_path, RUSSIAN, "utf-8", version)).to_dict("list") == expected


def test_a_few_words_in_stata_are_western_only_if_they_can_be(tmp_path):
    with pytest.warns(bj.DataWarning, match="read as cp1252"):
        assert bj.read_table(old_stata(tmp_path, ["Genève", "b", "c"], "cp1252"))["text"][0] == "Genève"
    with pytest.raises(bj.InputError, match="too few words .* encoding="):
        bj.read_table(old_stata(tmp_path, ["Омск", "b", "c"], "cp1251"))


def test_an_spss_file_may_not_be_in_the_encoding_that_it_claims(tmp_path):
    path = tmp_path / "data.sav"
    pyreadstat.write_sav(pd.DataFrame({"town": RUSSIAN}), path)
    assert bj.read_table(path)["town"].tolist() == RUSSIAN
    pyreadstat.write_sav(pd.DataFrame({"town": ["x" * 8, "y" * 8, "z" * 8]}), path)
    raw = path.read_bytes()
    for letter, word in zip(b"xyz", RUSSIAN, strict=True):
        raw = raw.replace(bytes([letter]) * 8, word.encode("cp1251").ljust(8))
    path.write_bytes(raw)
    with pytest.warns(bj.DataWarning, match="read as cp1251"):
        assert bj.read_table(path)["town"].tolist() == RUSSIAN
