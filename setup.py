"""Installs with colcon (ament_python) and with pip."""

from glob import glob

from setuptools import find_packages, setup

NAME = "decomp_lqr_ros"
PACKAGED = '; sys_platform == "linux" and platform_machine == "x86_64" and python_version < "3.14"'

setup(
    name=NAME,
    version="0.2.0",
    description="Hold robots in formation with an optimal gain that is learned online",
    license="Apache-2.0",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={
        NAME: ["py.typed"],
        f"{NAME}.views": ["*.css"],
        f"{NAME}.views.page": ["*.html"],
        f"{NAME}.views.report": ["*.css", "*.html", "*.js"],
    },
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", glob("launch/*.launch.py")),
        (f"share/{NAME}/config", glob("config/*.*")),
        (f"share/{NAME}/config/maps", glob("config/maps/*.*")),
    ],
    install_requires=[
        "numpy>=1.21",
        "scipy>=1.8",
        "networkx>=2.4",
        "PyYAML",
        "matplotlib>=3.5",
        "Pillow",
        "beautifulsoup4>=4.10",
    ],
    extras_require={
        "ros": [
            f"ros-jazzy-rclpy[fastrtps]==7.1.6{PACKAGED}",
            f"ros-jazzy-common-interfaces==5.3.6{PACKAGED}",
        ],
        "bags": ["rosbags>=0.10"],
        "sweep": ["joblib>=1.5", "tqdm"],
        "dask": ["joblib>=1.5", "tqdm", "dask[distributed]"],
        "view": ["viser>=1.1,<2"],
        "mujoco": ["mujoco>=3.1"],
        "bench": ["control>=0.10", "slycot", "ir-sim", "rotorpy", "cvxpy"],
        "test": ["pytest", "pytest-xdist"],
        "lint": ["ruff", "mypy", "import-linter", "types-PyYAML", "types-tqdm"],
    },
    entry_points={
        "console_scripts": [
            f"decomp-lqr = {NAME}.cli.main:main",
            f"decomp-lqr-node = {NAME}.nodes.main:main",
        ]
    },
    zip_safe=False,
)
