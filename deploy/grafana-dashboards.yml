# Written by `freshedge deploy`, which writes over any change. See docs/deploy.md.
apiVersion: 1
providers:
- name: freshedge
  type: file
  options:
    path: /etc/grafana/dashboards
