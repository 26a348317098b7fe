# Runs `slipmend ingest` every hour. Set the store, the stations and the image. See ../README.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: slipmend-ingest
data:
  plan.toml: |
    store = "s3://fleet/gnss"
    last_days = 7

    [[source]]
    archive = "bkg"
    stations = ["BRUX00BEL", "ZIMM00CHE"]
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: slipmend-ingest
spec:
  # Hourly files appear about a quarter of an hour after the hour.
  schedule: "23 * * * *"
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 1800
  jobTemplate:
    spec:
      # A run has retried its downloads already, and the next one asks again.
      backoffLimit: 0
      activeDeadlineSeconds: 3300
      template:
        spec:
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            fsGroup: 10001
            seccompProfile:
              type: RuntimeDefault
          containers:
            - name: ingest
              image: slipmend
              command: ["slipmend", "ingest", "/etc/slipmend/plan/plan.toml"]
              env:
                - name: HOME
                  value: /tmp
                - name: NETRC
                  value: /etc/slipmend/login/netrc
              envFrom:
                - secretRef:
                    name: slipmend-storage
                    optional: true
              resources:
                requests:
                  cpu: 500m
                  memory: 1Gi
                limits:
                  memory: 2Gi
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities:
                  drop: [ALL]
              volumeMounts:
                - name: plan
                  mountPath: /etc/slipmend/plan
                - name: login
                  mountPath: /etc/slipmend/login
                - name: scratch
                  mountPath: /tmp
          volumes:
            - name: plan
              configMap:
                name: slipmend-ingest
            - name: login
              secret:
                secretName: slipmend-netrc
                optional: true
            - name: scratch
              emptyDir: {}
