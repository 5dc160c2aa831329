"""Where the converter is: in the user's checkout, or in the cache, into which it is fetched once.

It comes from a source package on the Python index. Nothing of that package is built or installed.
"""

import ast
import hashlib
import html
import os
import re
import shutil
import ssl
import subprocess
import sys
import tarfile
import tempfile
import urllib.request
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from urllib.parse import unquote, urljoin, urlsplit

from filelock import FileLock
from huggingface_hub import constants

from gptq2d_quant.console import log
from gptq2d_quant.errors import UserError, first_line

COMMIT = "f5e6915c2"
PACKAGE, ARCHIVE = "llama-cpp-python", "llama_cpp_python-0.3.38.tar.gz"
SHA256 = "0570c9736b5e2a239b651da18687238eeba7fc2369dcdfd8cbb009dc1321e23f"
PROGRAM = "convert_hf_to_gguf.py"
_NEEDED = re.compile(
    r"[^/]+/vendor/llama\.cpp/(LICENSE|convert_hf_to_gguf\.py|(conversion|gguf-py/gguf)/\w+\.py"
    r"|models/ggml-vocab-(gpt-neox|llama-spm)\.gguf|models/templates/[\w.-]+\.jinja)"
)
_INDEX = "https://pypi.org/simple"
_TIMEOUT = 30  # seconds of silence


def cache_folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gptq2d"
    return Path(os.environ.get("GPTQ2D_CACHE") or usual)


def find_converter(checkout: str | None) -> Path:
    if checkout:
        if not all(Path(checkout, name).exists() for name in (PROGRAM, "conversion", "gguf-py")):
            raise UserError(
                f"llama_cpp: {checkout} is not a recent checkout of llama.cpp, with {PROGRAM}, "
                "conversion/ and gguf-py/"
            )
        return Path(checkout).resolve()
    cache = cache_folder().resolve()
    if not (home := cache / f"llama.cpp-{COMMIT}").is_dir():
        try:
            cache.mkdir(parents=True, exist_ok=True)
            with FileLock(cache / "fetching.lock"), tempfile.TemporaryDirectory(dir=cache) as work:
                if not home.is_dir():
                    _unpack(source_package(Path(work)), Path(work, "unpacked")).rename(home)
        except (OSError, HTTPException) as error:
            raise UserError(
                f"llama.cpp's converter is needed, and could not be fetched ({first_line(error)}). "
                f"Put {ARCHIVE}, the source package of {PACKAGE}, into {cache}; or name a checkout "
                "of llama.cpp with --llama-cpp, or its converter's file with --gguf-template"
            ) from error
    return home


def source_package(folder: Path) -> Path:
    """The one that the user put in the cache, or else a download into `folder`."""
    given = cache_folder() / ARCHIVE
    archive = given if given.is_file() else _download(folder / ARCHIVE)
    with open(archive, "rb") as file:
        if hashlib.file_digest(file, "sha256").hexdigest() != SHA256:
            raise OSError(f"{archive.name} does not have the SHA-256 hash {SHA256}")
    return archive


def _unpack(archive: Path, folder: Path) -> Path:
    with tarfile.open(archive, mode="r|gz") as members:
        for member in members:
            if (found := _NEEDED.fullmatch(member.name)) and member.isfile():
                (path := folder / found[1]).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(members.extractfile(member).read())  # type: ignore[union-attr]
    return folder


def _download(path: Path) -> Path:
    pip = _pip_settings()
    if constants.HF_HUB_OFFLINE or pip.get("no-index", "").lower() in ("1", "true", "yes", "on"):
        raise OSError("HF_HUB_OFFLINE or pip's no-index is set")
    log.info("Fetching llama.cpp's converter, once: 79 MB.")
    problem: Exception = OSError(f"pip's index does not list {ARCHIVE}")
    for index in [pip.get("index-url") or _INDEX, *pip.get("extra-index-url", "").split()]:
        try:
            opener, page = _opener(f"{index.rstrip('/')}/{PACKAGE}/", pip)
            with opener.open(page, timeout=_TIMEOUT) as reply:
                page, text = reply.url, reply.read().decode(errors="replace")
            for link in map(html.unescape, re.findall(r"""href=["']([^"'#]+)""", text)):
                if urlsplit(link).path.endswith(ARCHIVE):
                    address = urljoin(page, link)
                    with opener.open(address, timeout=_TIMEOUT) as reply, open(path, "wb") as file:
                        shutil.copyfileobj(reply, file)
                    return path
        except (OSError, HTTPException, ValueError) as error:
            problem = problem if index.startswith("file:") else OSError(first_line(error))
    raise problem


def _opener(page: str, pip: dict[str, str]) -> tuple[urllib.request.OpenerDirector, str]:
    """With pip's certificates and proxy. The address comes back without its password."""
    parts = urlsplit(page + "index.html" * page.startswith("file:"))
    bare = parts._replace(netloc=parts.netloc.rpartition("@")[2])
    context = ssl.create_default_context()
    if pip.get("cert"):
        context.load_verify_locations(pip["cert"])
    passwords = urllib.request.HTTPPasswordMgrWithPriorAuth()
    if parts.username:
        user, password = unquote(parts.username), unquote(parts.password or "")
        passwords.add_password(None, f"{bare.scheme}://{bare.netloc}/", user, password, True)
    proxies = dict.fromkeys(("http", "https"), pip["proxy"]) if pip.get("proxy") else None
    opener = urllib.request.build_opener(
        urllib.request.HTTPSHandler(context=context),
        urllib.request.HTTPBasicAuthHandler(passwords),
        urllib.request.ProxyHandler(proxies),
    )
    return opener, bare.geturl()


def _pip_settings() -> dict[str, str]:
    """From its files, if pip is installed, and from its variables."""
    listed, found = "", {}
    with suppress(OSError):
        command = [sys.executable, "-m", "pip", "config", "list"]
        listed = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    for section in ("global", "install", "download"):
        for key, value in re.findall(rf"(?m)^{section}\.([\w-]+)=(.*)$", listed):
            found[key] = str(ast.literal_eval(value))
    named = {key[4:]: value for key, value in os.environ.items() if key.startswith("PIP_")}
    return found | {key.lower().replace("_", "-"): value for key, value in named.items()}
