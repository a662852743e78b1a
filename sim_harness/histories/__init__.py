"""Histories of true values: tables, and the exports of Home Assistant and InfluxDB."""
